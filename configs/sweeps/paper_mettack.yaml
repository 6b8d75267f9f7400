# The paper's table of Mettack at 20%. Cora and Citeseer use the published graphs, and take minutes:
# --only=dataset=Cora,Citeseer. The two large graphs are poisoned here, which takes longer.
# docs/results.md says which of the settings are the authors', and which are our guess.
format: 1
runs: 5
model: {dropout: 0.5}  # the paper's, for RobustGCN too
grid:
  - &graphs
    datasets: [Cora, Citeseer]
    attacks: [PublishedMettack]
    rates: [0.2]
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
  - &large
    <<: *graphs
    datasets: [DiseasePathways, Arxiv]
    data.negatives: [no_disease]
    attacks: [{class_path: Mettack, init_args: {flips_per_step: 1000}}]
  - {<<: *large, backbones: [GIN], defenses: [null, *jaccard, *svd], model.backbone_args.norm: [layer]}
  - {<<: *large, backbones: [GIN], defenses: [GNNGuard, RepairGuard]}
  - {<<: *large, backbones: [GCN], defenses: [RobustGCN]}
  - {<<: *large, backbones: [MLP], defenses: [null]}
