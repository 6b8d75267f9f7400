# A guarded GIN that classifies MUTAG's molecules, over ten folds. For PROTEINS, add --data=PROTEINS.
format: 1
runs: 1
model:
  class_path: GraphClassifier
  backbone: GIN
  defense: GNNGuard
data:
  class_path: MUTAG
