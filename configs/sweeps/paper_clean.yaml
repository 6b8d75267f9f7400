# The paper's table of clean graphs: what each defense costs when there is no attack.
format: 1
runs: 5
grid:
  - &graphs
    datasets: [Cora, Citeseer, DiseasePathways, Arxiv]
    attacks: [null]
    backbones: [GCN, GAT, GIN, JKNet, GraphSAINT]
    defenses: [null, Jaccard, SVD, GNNGuard, RepairGuard]
  - {<<: *graphs, backbones: [GCN], defenses: [RobustGCN]}
  - {<<: *graphs, backbones: [MLP], defenses: [null]}
