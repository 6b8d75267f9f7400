# A guarded GCN on the paper's part of ogbn-arxiv. It needs the arxiv extra, and downloads the graph.
format: 1
runs: 5
model:
  backbone: GCN
  defense: GNNGuard
data:
  class_path: Arxiv
