# The paper's table of the direct Nettack. Each of 40 targets has its own poisoned graph and training,
# so the whole takes days of one core: choose with --only and --runs.
format: 1
runs: 5
grid:
  - &graphs
    datasets: [Cora, Citeseer, Arxiv]
    attacks: [NettackDirect]
    backbones: [GCN, GAT, GIN, JKNet, GraphSAINT]
    defenses: [null, Jaccard, SVD, GNNGuard, RepairGuard]
  - {<<: *graphs, backbones: [GCN], defenses: [RobustGCN]}
  - {<<: *graphs, backbones: [MLP], defenses: [null]}
  # The ten diseases share the 40 targets.
  - &diseases {<<: *graphs, datasets: [DiseasePathways], data.attack.num_targets: [4]}
  - {<<: *diseases, backbones: [GCN], defenses: [RobustGCN]}
  - {<<: *diseases, backbones: [MLP], defenses: [null]}
