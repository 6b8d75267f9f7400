# A small table for a paper: three random splits pooled, and Jaccard's threshold chosen on validation.
format: 1
runs: 2
trainer: {min_epochs: 30}
grid:
  datasets: [Cora]
  data.random_split: [true]
  data.seed: [0, 1, 2]
  attacks: [null, DICE]
  rates: [0.25, 0.5]
  backbones: [GCN]
  defenses: [null, Jaccard]
  model.defense.threshold: {tune: [0.01, 0.04]}
