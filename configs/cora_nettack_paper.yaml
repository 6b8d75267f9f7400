# cora_nettack_direct.yaml under the paper's protocol: as in its authors' code, no target has half or more of its
# neighbours in other classes, and Nettack's surrogate trains with a ReLU.
format: 1
runs: 3
model:
  backbone: GCN
  defense: GNNGuard
data:
  class_path: Cora
  init_args:
    attack:
      class_path: NettackDirect
      init_args: {num_targets: 40, skip_outliers: true, surrogate: relu}
