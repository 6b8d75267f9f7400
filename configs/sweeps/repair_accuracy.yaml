# RepairGuard with a GCN: on the published graphs, where it should back off, and on new splits poisoned afresh.
format: 1
runs: 5
grid:
  - datasets: [Cora, Citeseer]
    attacks: [null, PublishedMettack]
    backbones: [GCN]
    defenses: [null, RepairGuard]
  - datasets: [Houses, DiseasePathways]
    backbones: [GCN]
    defenses: [null, RepairGuard]
  - datasets: [{class_path: Cora, init_args: {random_split: true}}]
    data.seed: [1, 2]
    attacks: [{class_path: Mettack, init_args: {flips_per_step: 4}}]
    backbones: [GCN]
    defenses: [null, GNNGuard, RepairGuard]
