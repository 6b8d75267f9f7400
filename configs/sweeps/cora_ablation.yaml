# GNNGuard on Cora without each of its parts in turn, and then as the paper's bare equations.
format: 1
runs: 5
grid:
  datasets: [Cora]
  attacks: [null, PublishedMettack]
  backbones: [GCN, GIN]
  defenses:
    - null
    - GNNGuard
    - {class_path: GNNGuard, init_args: {floor: 0}}
    - {class_path: GNNGuard, init_args: {stay_dropped: false}}
    - {class_path: GNNGuard, init_args: {pruning: false}}
    - {class_path: GNNGuard, init_args: {memory: false}}
    - {class_path: GNNGuard, init_args: {bare: true}}
