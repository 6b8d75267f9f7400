# A guarded GCN on your own graph. Add --data.path=FOLDER, a folder with edges.csv and nodes.csv.
format: 1
runs: 5
model:
  backbone: GCN
  defense: GNNGuard
data:
  class_path: GraphFiles
