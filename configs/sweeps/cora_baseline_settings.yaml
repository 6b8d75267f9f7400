# Settings that the paper does not state, and that move its baselines. Compare GIN's with --metric=val/accuracy.
format: 1
runs: 5
grid:
  - &gin
    datasets: [Cora]
    attacks: [null, PublishedMettack]
    backbones: [GIN]
    defenses: [null, GNNGuard]
  - {<<: *gin, model.backbone_args.norm: [layer]}
  - {<<: *gin, model.backbone_args.aggr: [mean], defenses: [null]}
  # The paper's protocol, but with the stronger, linear surrogate.
  - &linear
    datasets: [Cora]
    attacks: [NettackDirect]
    data.attack.skip_outliers: [true]
    backbones: [GCN]
    defenses: [GNNGuard]
    runs: [3]
  - {<<: *linear, datasets: [Houses], data.attack.skip_outliers: [null], data.recount: [false], trainer.min_epochs: [200]}
