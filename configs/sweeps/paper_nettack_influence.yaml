# The paper's table of the influence Nettack. Each of 40 targets has its own poisoned graph and training,
# so the whole takes many hours: choose with --only and --runs.
# docs/results.md says which of the settings are the authors', and which are our guess.
format: 1
runs: 5
model: {dropout: 0.5}  # the paper's, for RobustGCN too
grid:
  - &graphs
    datasets: [Cora, Citeseer, Arxiv]
    attacks: [NettackInfluence]
    data.attack.skip_outliers: [true]
    data.attack.surrogate: [relu]
    backbones: [GCN, GAT, JKNet, GraphSAINT]
    defenses:
      - null
      - &jaccard {class_path: Jaccard, init_args: {threshold: auto}}
      - &svd {class_path: SVD, init_args: {rank: auto}}
      - GNNGuard
  - {<<: *graphs, backbones: [GIN], defenses: [null, *jaccard, *svd], model.backbone_args.norm: [layer]}
  - {<<: *graphs, backbones: [GIN], defenses: [GNNGuard]}
  - {<<: *graphs, backbones: [GCN], defenses: [RobustGCN]}
  - {<<: *graphs, backbones: [MLP], defenses: [null]}
  # The ten diseases share the 40 targets.
  - &diseases
    <<: *graphs
    datasets: [DiseasePathways]
    data.negatives: [no_disease]
    data.attack.num_targets: [4]
  - {<<: *diseases, backbones: [GIN], defenses: [null, *jaccard, *svd], model.backbone_args.norm: [layer]}
  - {<<: *diseases, backbones: [GIN], defenses: [GNNGuard]}
  - {<<: *diseases, backbones: [GCN], defenses: [RobustGCN]}
  - {<<: *diseases, backbones: [MLP], defenses: [null]}
