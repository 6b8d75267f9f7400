# The heterophily graph under Nettack: 40 targets, each with its own poisoned graph and training run.
format: 1
runs: 1
model:
  backbone: GCN
  defense:
    class_path: GNNGuard
    init_args: {similarity: graphlets}
data:
  class_path: Houses
  init_args:
    attack:
      class_path: NettackDirect
