# A guarded GCN trained on clean Cora, then attacked through its own weights with up to 20% of the edges flipped.
format: 1
runs: 5
model:
  backbone: GCN
  defense: GNNGuard
data:
  class_path: Cora
  init_args:
    attack_time: evasion
    attack:
      class_path: WhiteBoxPRBCD
      init_args: {rate: 0.2}
