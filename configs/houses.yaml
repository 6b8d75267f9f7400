# A GCN on the clean heterophily graph, guarded by the similarity of graphlet degree vectors.
format: 1
runs: 5
model:
  backbone: GCN
  defense:
    class_path: GNNGuard
    init_args: {similarity: graphlets}
data:
  class_path: Houses
