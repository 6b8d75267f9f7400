# A guarded GCN on the clean protein network: the mean over the ten largest diseases.
format: 1
runs: 1
model:
  backbone: GCN
  defense: GNNGuard
data:
  class_path: DiseasePathways
