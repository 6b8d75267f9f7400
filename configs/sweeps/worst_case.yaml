# Each defense's lowest accuracy over all global attacks at each budget, beside an MLP.
# An adaptive attack aims at the defense of its cell.
format: 1
runs: 5
grid:
  - &cora
    datasets: [Cora]
    rates: [0.2, 0.1, 0.05]
    attacks: [null, AdaptivePRBCD, PublishedMettack, Mettack, PRBCD, DICE, Random]
    backbones: [GCN]
    defenses: [null, Jaccard, SVD, GNNGuard, RepairGuard]
  # With no defense, AdaptiveMettack is Mettack.
  - {<<: *cora, attacks: [AdaptiveMettack], defenses: [Jaccard, SVD, GNNGuard, RepairGuard]}
  - {datasets: [Cora], attacks: [null], backbones: [MLP], defenses: [null]}
