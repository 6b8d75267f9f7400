# A guarded GCN on Cora, against a direct Nettack that knows the model's defense.
format: 1
runs: 1
model:
  backbone: GCN
  defense: GNNGuard
data:
  class_path: Cora
  init_args:
    attack:
      class_path: AdaptiveNettackDirect
      init_args: {num_targets: 40}
