# A guarded GCN on Cora, with four words flipped at each node outside the training set.
format: 1
runs: 5
model:
  backbone: GCN
  defense: GNNGuard
data:
  class_path: Cora
  init_args:
    attack:
      class_path: FeatureAttack
      init_args: {rate: 0.2}
