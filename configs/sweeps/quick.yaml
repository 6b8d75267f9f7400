# Four defenses on a generated graph, at three attack rates. It needs no download.
format: 1
runs: 3
grid:
  datasets: [Synthetic]
  attacks: [null, DICE]
  rates: [0.25, 0.5]
  backbones: [GCN]
  defenses: [null, Jaccard, SVD, GNNGuard]
