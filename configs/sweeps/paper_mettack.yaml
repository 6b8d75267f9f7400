# The paper's table of Mettack at 20%. Cora and Citeseer use the published graphs, and take minutes:
# --only=dataset=Cora,Citeseer. The two large graphs are poisoned here, which takes hours.
format: 1
runs: 5
grid:
  - &graphs
    datasets: [Cora, Citeseer]
    attacks: [PublishedMettack]
    rates: [0.2]
    backbones: [GCN, GAT, GIN, JKNet, GraphSAINT]
    defenses: [null, Jaccard, SVD, GNNGuard, RepairGuard]
  - {<<: *graphs, backbones: [GCN], defenses: [RobustGCN]}
  - {<<: *graphs, backbones: [MLP], defenses: [null]}
  - &large {<<: *graphs, datasets: [DiseasePathways, Arxiv], attacks: [Mettack]}
  - {<<: *large, backbones: [GCN], defenses: [RobustGCN]}
  - {<<: *large, backbones: [MLP], defenses: [null]}
