# A guarded GCN on Cora, with 15% more nodes, all of them fake.
format: 1
runs: 5
model:
  backbone: GCN
  defense: GNNGuard
data:
  class_path: Cora
  init_args:
    attack:
      class_path: NodeInjection
      init_args: {rate: 0.15}
