# Each defense against a direct Nettack that knows it, on 40 targets. With no trust() that is the plain attack.
format: 1
runs: 1
grid:
  - &cora
    datasets: [Cora]
    attacks: [AdaptiveNettackDirect]
    backbones: [GCN]
    defenses: [EdgeFree, AnchorGuard, null, Jaccard, GNNGuard, RepairGuard, SVD, RobustGCN, SoftMedian, GRAND, RUNG]
  - {<<: *cora, attacks: [NettackDirect], defenses: [EdgeFree, AnchorGuard]}
