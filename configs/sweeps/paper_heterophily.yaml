# The paper's table of the heterophily graph, clean and under the direct Nettack. It leaves Jaccard out.
# The features, which the guard compares, are the clean graph's graphlet vectors.
# docs/results.md says which of the settings are the authors', and which are our guess.
format: 1
runs: 5
model: {dropout: 0.5}  # the paper's, for RobustGCN too
grid:
  - &graphs
    datasets: [Houses]
    data.recount: [false]
    trainer.min_epochs: [200]
    attacks: [null, NettackDirect]
    data.attack.surrogate: [relu]
    backbones: [GCN, GAT, JKNet, GraphSAINT]
    defenses:
      - null
      - &svd {class_path: SVD, init_args: {rank: auto}}
      - GNNGuard
  - {<<: *graphs, backbones: [GIN], defenses: [null, *svd], model.backbone_args.norm: [layer]}
  - {<<: *graphs, backbones: [GIN], defenses: [GNNGuard]}
  - {<<: *graphs, backbones: [GCN], defenses: [RobustGCN]}
  - {<<: *graphs, backbones: [MLP], defenses: [null]}
