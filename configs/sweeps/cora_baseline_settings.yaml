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
  - {datasets: [Houses], backbones: [GCN], defenses: [null], trainer.min_epochs: [500], trainer.max_epochs: [500]}
