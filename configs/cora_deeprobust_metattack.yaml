# A guarded GCN on Cora, with 5 flips by DeepRobust's Metattack, at about half a minute each. Needs `make
# deeprobust`.
format: 1
runs: 5
model:
  backbone: GCN
  defense: GNNGuard
data:
  class_path: Cora
  init_args:
    attack:
      class_path: DeepRobustMetattack
      init_args: {num_flips: 5}
