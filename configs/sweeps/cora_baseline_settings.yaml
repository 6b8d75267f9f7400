# How much Jaccard's threshold and SVD's rank matter. The paper states neither.
format: 1
runs: 5
grid:
  datasets: [Cora]
  attacks: [null, PublishedMettack]
  backbones: [GCN]
  defenses: [Jaccard, SVD]
  model.defense.threshold: [0.01, 0.03, 0.05]
  model.defense.rank: [5, 15, 50]
