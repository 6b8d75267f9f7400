# The paper's test of learned pruning and memory, the direct Nettack, with and without the floor.
format: 1
runs: 3
grid:
  datasets: [Cora, Synthetic]
  data.dense: [true]
  attacks: [NettackDirect]
  data.attack.skip_outliers: [true]
  data.attack.surrogate: [relu]
  backbones: [GCN]
  defenses:
    - GNNGuard
    - {class_path: GNNGuard, init_args: {pruning: false}}
    - {class_path: GNNGuard, init_args: {memory: false}}
  model.defense.floor: [0.1, 0]
