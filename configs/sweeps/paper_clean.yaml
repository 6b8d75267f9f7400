# The paper's table of clean graphs: what each defense costs when there is no attack.
# docs/results.md says which of the settings are the authors', and which are our guess.
format: 1
runs: 5
model: {dropout: 0.5}  # the paper's, for RobustGCN too
grid:
  - &graphs
    datasets: [Cora, Citeseer, DiseasePathways, Arxiv]
    data.negatives: [no_disease]
    attacks: [null]
    backbones: [GCN, GAT, JKNet, GraphSAINT]
    defenses:
      - null
      - &jaccard {class_path: Jaccard, init_args: {threshold: auto}}
      - &svd {class_path: SVD, init_args: {rank: auto}}
      - GNNGuard
      - RepairGuard
  - {<<: *graphs, backbones: [GIN], defenses: [null, *jaccard, *svd], model.backbone_args.norm: [layer]}
  - {<<: *graphs, backbones: [GIN], defenses: [GNNGuard, RepairGuard]}
  - {<<: *graphs, backbones: [GCN], defenses: [RobustGCN]}
  - {<<: *graphs, backbones: [MLP], defenses: [null]}
