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
  - {<<: *graphs, backbones: [GIN], defenses: [null, *jaccard], model.backbone_args.norm: [layer]}
  # GIN's best form under SVD, by the validation accuracy of paper_gaps.yaml.
  - <<: *graphs
    backbones: [GIN]
    model.backbone_args.aggr: [mean]
    defenses: [{class_path: SVD, init_args: {rank: auto, binary_at: 0.2}}]
  - {<<: *graphs, backbones: [GIN], defenses: [GNNGuard, RepairGuard]}
  - {<<: *graphs, backbones: [GCN], defenses: [RobustGCN]}
  - {<<: *graphs, backbones: [MLP], defenses: [null]}
