# Each defense's lowest accuracy over all global attacks at each budget, beside EdgeFree and an MLP.
# An adaptive attack aims at the defense of its cell. worst_case_crossed.yaml adds the other defenses' graphs.
format: 1
runs: 5
grid:
  - &cora
    datasets: [Cora]
    rates: [0.2, 0.1, 0.05]
    attacks: [null, AdaptivePRBCD, PublishedMettack, Mettack, PRBCD, DICE, Random]
    backbones: [GCN]
    defenses: [null, Jaccard, SVD, GNNGuard, RepairGuard, AnchorGuard]
  # With no defense, AdaptiveMettack is Mettack.
  - {<<: *cora, attacks: [AdaptiveMettack], defenses: [Jaccard, SVD, GNNGuard, RepairGuard, AnchorGuard]}
  - {<<: *cora, attacks: [AdaptiveGreedy], defenses: [AnchorGuard]}
  - {datasets: [Cora], attacks: [null], backbones: [GCN], defenses: [EdgeFree]}
  - {datasets: [Cora], attacks: [null], backbones: [MLP], defenses: [null]}
