# A generated graph, poisoned on the spot. It needs no download.
format: 1
runs: 3
model:
  backbone: GCN
  defense: GNNGuard
data:
  class_path: Synthetic
  init_args:
    attack:
      class_path: Mettack
      init_args: {rate: 0.2}
