# The GCN of the paper's tables with our defaults, which are stricter than the paper_* sweeps' settings.
format: 1
runs: 5
grid:
  - &citation
    datasets: [Cora, Citeseer]
    attacks: [null, PublishedMettack]
    backbones: [GCN]
    defenses: [null, Jaccard, SVD, GNNGuard, RepairGuard]
  - {<<: *citation, attacks: [NettackDirect], runs: [1]}
  - {<<: *citation, attacks: [NettackInfluence], defenses: [null, GNNGuard], runs: [1]}
  - &houses
    datasets: [Houses]
    backbones: [GCN]
    defenses: [null, SVD, &graphlets {class_path: GNNGuard, init_args: {similarity: graphlets}}, RepairGuard]
  - {<<: *houses, attacks: [NettackDirect], defenses: [null, *graphlets], runs: [1]}
  - {datasets: [DiseasePathways], backbones: [GCN], defenses: [null, RepairGuard]}
  - &diseases
    datasets: [DiseasePathways]
    backbones: [GCN]
    defenses: [GNNGuard]
    runs: [1]
  - {<<: *diseases, attacks: [{class_path: Mettack, init_args: {flips_per_step: 1000}}], defenses: [null, GNNGuard]}
  - <<: *diseases
    attacks: [{class_path: NettackDirect, init_args: {num_targets: 4}}]
    defenses: [null, GNNGuard]
