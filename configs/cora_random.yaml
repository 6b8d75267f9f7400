# A guarded GCN on Cora, with 20% more edges added at random.
format: 1
runs: 5
model:
  backbone: GCN
  defense: GNNGuard
data:
  class_path: Cora
  init_args:
    attack:
      class_path: Random
      init_args: {rate: 0.2}
