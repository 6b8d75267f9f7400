# Accuracy against the rate of Mettack, on the published graphs.
format: 1
runs: 5
model: {dropout: 0.5}  # the paper's, for RobustGCN too
grid:
  - &graphs
    datasets: [Cora, Citeseer]
    attacks: [null, PublishedMettack]
    rates: [0.05, 0.1, 0.15, 0.2, 0.25]
    backbones: [GCN]
    defenses:
      - null
      - {class_path: Jaccard, init_args: {threshold: auto}}
      - {class_path: SVD, init_args: {rank: auto}}
      - RobustGCN
      - GNNGuard
      - RepairGuard
      - AutoGuard
  - {<<: *graphs, backbones: [MLP], defenses: [null]}
  - {datasets: [Cora, Citeseer], backbones: [GCN], defenses: [EdgeFree], runs: [1]}
