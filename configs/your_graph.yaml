# A guarded GCN on your own graph. Add --data.path=FOLDER, with a table of nodes and one of edges.
format: 1
runs: 5
model:
  backbone: GCN
  defense: GNNGuard
data:
  class_path: GraphFiles
