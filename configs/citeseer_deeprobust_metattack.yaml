# A guarded GCN on Citeseer, with 5 flips by DeepRobust's Metattack, at about half a minute each. Needs
# `make deeprobust`.
format: 1
runs: 5
model:
  backbone: GCN
  defense: GNNGuard
data:
  class_path: Citeseer
  init_args:
    attack:
      class_path: DeepRobustMetattack
      init_args: {num_flips: 5}
