# houses_nettack.yaml under our guess at the paper's protocol: the features, which the guard compares, stay the
# clean graph's graphlet vectors, and training takes all 200 epochs. No real defender has those vectors.
format: 1
runs: 3
model:
  backbone: GCN
  defense: GNNGuard
trainer:
  min_epochs: 200
data:
  class_path: Houses
  init_args:
    recount: false
    attack:
      class_path: NettackDirect
      init_args: {surrogate: relu}
