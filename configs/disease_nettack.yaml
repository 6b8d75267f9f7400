# The protein network under Nettack. The ten diseases share the protocol's 40 targets, four each.
format: 1
runs: 1
model:
  backbone: GCN
  defense: GNNGuard
data:
  class_path: DiseasePathways
  init_args:
    attack:
      class_path: NettackDirect
      init_args: {num_targets: 4}
