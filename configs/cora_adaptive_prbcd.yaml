# A guarded GCN on Cora, with up to 20% of the edges flipped by PRBCD through the model's defense.
format: 1
runs: 5
model:
  backbone: GCN
  defense: GNNGuard
data:
  class_path: Cora
  init_args:
    attack:
      class_path: AdaptivePRBCD
      init_args: {rate: 0.2}
