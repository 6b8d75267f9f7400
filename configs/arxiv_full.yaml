# A guarded GCN on all of ogbn-arxiv, with OGB's split. It needs the arxiv extra, and downloads the graph.
format: 1
runs: 5
model:
  backbone: GCN
  defense: GNNGuard
data:
  class_path: Arxiv
  init_args: {full: true}
