# The GCN of the paper's tables with our defaults, which are stricter than the paper_* sweeps' settings.
format: 1
runs: 5
grid:
  - &citation
    datasets: [Cora, Citeseer]
    attacks: [null, PublishedMettack]
    backbones: [GCN]
    defenses: [null, Jaccard, SVD, GNNGuard, RepairGuard]
  - {<<: *citation, attacks: [NettackDirect, NettackInfluence], runs: [1]}
  - &houses
    datasets: [Houses]
    backbones: [GCN]
    defenses: [null, SVD, {class_path: GNNGuard, init_args: {similarity: graphlets}}, RepairGuard]
  - {<<: *houses, attacks: [NettackDirect], runs: [1]}
  - &diseases
    datasets: [DiseasePathways]
    attacks: [null, {class_path: Mettack, init_args: {flips_per_step: 1000}}]
    backbones: [GCN]
    defenses: [null, Jaccard, SVD, GNNGuard]
    runs: [1]
  - {<<: *diseases, attacks: [NettackDirect, NettackInfluence], data.attack.num_targets: [4]}
