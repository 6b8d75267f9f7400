# A guarded GCN on Cora, with up to 20% of the edges flipped by MetaPGD through the model's own training.
format: 1
runs: 5
model:
  backbone: GCN
  defense: GNNGuard
data:
  class_path: Cora
  init_args:
    attack:
      class_path: MetaPGD
      init_args: {rate: 0.2}
