# A guarded GCN on Cora, with 20% of the edges flipped by DICE, which knows every label.
format: 1
runs: 5
model:
  backbone: GCN
  defense: GNNGuard
data:
  class_path: Cora
  init_args:
    attack:
      class_path: DICE
      init_args: {rate: 0.2}
