format: 1
runs: 2
trainer: {max_epochs: 6, min_epochs: 6}
model: {hidden_channels: 4}
data: {class_path: Synthetic, init_args: {nodes: 90, features: 40, classes: 3}}
grid:
  attacks: [null, DICE]
  defenses: [null, GNNGuard]
