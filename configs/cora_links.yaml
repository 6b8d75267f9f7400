# A guarded GCN predicts Cora's links, with 5% held out for validation and 10% for the test.
format: 1
runs: 5
model:
  class_path: LinkPredictor
  backbone: GCN
  defense: GNNGuard
data:
  class_path: Cora
