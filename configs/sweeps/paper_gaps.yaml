# The baselines as the authors' code has them, and GIN with SVD in the form that validation chooses.
format: 1
runs: 3
grid:
  - &svd
    datasets: [Cora, Citeseer]
    attacks: [PublishedMettack]
    backbones: [GIN]
    model.backbone_args.aggr: [mean]
    defenses: [SVD]
    model.defense.rank: {tune: [10, 50]}
    model.defense.binary_at: {tune: [null, 0.2]}
  # Their SVD: rank 10, made binary at 0.2.
  - &authors
    datasets: [Cora, Citeseer]
    attacks: [PublishedMettack]
    backbones: [GCN, GIN]
    defenses: [{class_path: SVD, init_args: {rank: 10, binary_at: 0.2}}]
  # Their JK-Net: two GIN layers, concatenated.
  - {<<: *authors, backbones: [GIN], model.backbone_args.jk: [cat], defenses: [null]}
  # Their GAT: 8 heads of 16 units. Its one dropout falls on the attention and on the hidden units.
  - <<: *authors
    backbones: [GAT]
    model.hidden_channels: [128]
    model.backbone_args.heads: [8]
    model.dropout: [0.6]
    defenses: [null]
