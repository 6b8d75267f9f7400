# AutoGuard on your own graph, with a backbone that suits tables. Add --data.path=FOLDER.
format: 1
runs: 5
patience: 30
model:
  backbone: GraphSAGE
  defense: AutoGuard
  hidden_channels: 64
  dropout: 0.3
  weight_decay: 0.0001
data:
  class_path: GraphFiles
