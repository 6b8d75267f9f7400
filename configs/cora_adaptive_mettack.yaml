# A guarded GCN on Cora, with 20% of the edges flipped by a Mettack that knows the model's defense.
format: 1
runs: 5
model:
  backbone: GCN
  defense: GNNGuard
data:
  class_path: Cora
  init_args:
    attack:
      class_path: AdaptiveMettack
      init_args: {rate: 0.2}
