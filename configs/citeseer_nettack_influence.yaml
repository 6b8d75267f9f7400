# A guarded GCN on Citeseer, with each of 40 targets attacked through its neighbours. It trains once for
# each target and run.
format: 1
runs: 3
model:
  backbone: GCN
  defense: GNNGuard
data:
  class_path: Citeseer
  init_args:
    attack:
      class_path: NettackInfluence
      init_args: {num_targets: 40}
