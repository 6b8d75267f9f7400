# A guarded GCN on Cora, with each of 40 targets attacked by DeepRobust's direct Nettack. Needs `make
# deeprobust`.
format: 1
runs: 3
model:
  backbone: GCN
  defense: GNNGuard
data:
  class_path: Cora
  init_args:
    attack:
      class_path: DeepRobustNettack
      init_args: {num_targets: 40}
