# A guarded GCN on Citeseer, with 20% more edges added at random.
format: 1
runs: 5
model:
  backbone: GCN
  defense: GNNGuard
data:
  class_path: Citeseer
  init_args:
    attack:
      class_path: Random
      init_args: {rate: 0.2}
