# The baselines as the code of GNNGuard's authors has them, where ours are furthest from the paper.
format: 1
runs: 3
grid:
  # Their SVD: rank 10, made binary at 0.2.
  - &authors
    datasets: [Cora]
    attacks: [PublishedMettack]
    backbones: [GIN, GCN]
    defenses: [{class_path: SVD, init_args: {rank: 10, binary_at: 0.2}}]
  # Their JK-Net: two GIN layers, concatenated.
  - {<<: *authors, backbones: [GIN], model.backbone_args.jk: [cat], defenses: [null]}
  # Their GAT: 8 heads of 16 units. Our one dropout falls on the attention and on the hidden units.
  - <<: *authors
    datasets: [Citeseer]
    backbones: [GAT]
    model.hidden_channels: [128]
    model.backbone_args.heads: [8]
    model.dropout: [0.6]
    defenses: [null]
