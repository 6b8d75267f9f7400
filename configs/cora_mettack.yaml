# A guarded GCN on Cora, with 20% of the edges flipped by our Mettack (Meta-Self), which takes about a
# minute once.
format: 1
runs: 5
model:
  backbone: GCN
  defense: GNNGuard
data:
  class_path: Cora
  init_args:
    attack:
      class_path: Mettack
      init_args: {rate: 0.2}
