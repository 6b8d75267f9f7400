# The baselines as the code of GNNGuard's authors has them, where ours are furthest from the paper.
format: 1
runs: 3
grid:
  # Their SVD: rank 10, made binary at 0.2.
  - &authors
    datasets: [Cora, Citeseer]
    attacks: [PublishedMettack]
    backbones: [GCN]
    defenses: [&binary {class_path: SVD, init_args: {rank: 10, binary_at: 0.2}}]
  # Their JK-Net: two GIN layers, concatenated.
  - &jk {<<: *authors, backbones: [GIN], model.backbone_args.jk: [cat], defenses: [null, GNNGuard]}
  # Theirs counts a node twice, as eps 1 does. The other two tame the sum.
  - {<<: *jk, model.backbone_args.eps: [1.0], defenses: [null]}
  - {<<: *jk, model.backbone_args.norm: [layer], defenses: [null]}
  - {<<: *jk, model.backbone_args.aggr: [mean], defenses: [null]}
  # Their GAT: 8 heads of 16 units. Our one dropout falls on the attention and on the hidden units.
  - &gat
    <<: *authors
    backbones: [GAT]
    model.hidden_channels: [128]
    model.backbone_args.heads: [8]
    model.dropout: [0.6]
    defenses: [null, GNNGuard]
  # They made their own Mettack graphs, on their own split. Here are three such.
  - &own
    datasets: [Cora, Citeseer]
    data.random_split: [true]
    data.seed: [1, 2, 3]
    attacks: [Mettack]
    defenses: [null]
    backbones: [GCN, JKNet]
    runs: [1]
  - {<<: [*own, *jk], backbones: [GIN]}
  - {<<: [*own, *gat], backbones: [GAT]}
  # The forms of GIN with SVD. Compare them with --metric=val/accuracy.
  - &gin
    <<: *authors
    backbones: [GIN]
    defenses:
      - *binary
      - {class_path: SVD, init_args: {rank: auto, binary_at: 0.2}}
      - {class_path: SVD, init_args: {rank: auto}}
  - {<<: *gin, model.backbone_args.norm: [layer]}
  - {<<: *gin, model.backbone_args.aggr: [mean]}
