# One guarded GCN for the ten largest diseases of the protein network, where disease.yaml trains one for each.
format: 1
runs: 1
model:
  class_path: MultiLabelClassifier
  backbone: GCN
  defense: GNNGuard
  class_weights: balanced
data:
  class_path: DiseasePathways
  init_args: {multilabel: true}
