# The paper's table of the heterophily graph, clean and under the direct Nettack.
# The paper leaves Jaccard out here.
format: 1
runs: 5
grid:
  - &graphs
    datasets: [Houses]
    attacks: [null, NettackDirect]
    backbones: [GCN, GAT, GIN, JKNet, GraphSAINT]
    defenses:
      - null
      - SVD
      - {class_path: GNNGuard, init_args: {similarity: graphlets}}
      - RepairGuard
  - {<<: *graphs, backbones: [GCN], defenses: [RobustGCN]}
  - {<<: *graphs, backbones: [MLP], defenses: [null]}
