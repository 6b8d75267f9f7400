# disease.yaml under our guess at the paper's protocol: the negatives are proteins with no disease at all.
format: 1
runs: 3
model:
  backbone: GCN
  defense: GNNGuard
data:
  class_path: DiseasePathways
  init_args: {negatives: no_disease}
