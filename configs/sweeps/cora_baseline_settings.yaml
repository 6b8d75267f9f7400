# Settings that the paper does not state, and that move its baselines: Jaccard's threshold, SVD's rank,
# and how GIN aggregates.
format: 1
runs: 5
grid:
  - &cora
    datasets: [Cora]
    attacks: [null, PublishedMettack]
    backbones: [GCN]
    defenses: [Jaccard, SVD]
    model.defense.threshold: [0.01, 0.05]
    model.defense.rank: [5, 15]
  - {<<: *cora, backbones: [GIN], model.backbone_args.aggr: [mean], defenses: [null]}
