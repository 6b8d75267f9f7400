# A guarded GCN on Citeseer, with up to 20% of the edges flipped by PRBCD.
format: 1
runs: 5
model:
  backbone: GCN
  defense: GNNGuard
data:
  class_path: Citeseer
  init_args:
    attack:
      class_path: PRBCD
      init_args: {rate: 0.2}
