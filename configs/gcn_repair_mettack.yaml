# A GCN under RepairGuard on Cora, with 20% of the edges flipped by Mettack (Pro-GNN's published graph).
format: 1
runs: 5
model:
  backbone: GCN
  defense: RepairGuard
data:
  class_path: Cora
  init_args:
    attack:
      class_path: PublishedMettack
      init_args: {rate: 0.2}
