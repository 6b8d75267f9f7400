# The paper's ablation, on its part of ogbn-arxiv. It needs the arxiv extra, and downloads the graph.
format: 1
runs: 5
grid:
  datasets: [Arxiv]
  attacks: [NettackDirect]
  data.attack.skip_outliers: [true]
  data.attack.surrogate: [relu]
  backbones: [GCN, GAT, GIN, JKNet, GraphSAINT]
  defenses:
    - null
    - GNNGuard
    - {class_path: GNNGuard, init_args: {pruning: false}}
    - {class_path: GNNGuard, init_args: {memory: false}}
