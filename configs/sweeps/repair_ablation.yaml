# RepairGuard without each of its main parts in turn. `python -m benchmarks.repair_parts` covers the others.
format: 1
runs: 5
grid:
  datasets: [Cora]
  attacks: [null, PublishedMettack, PRBCD, PublishedNettack]
  backbones: [GCN]
  defenses:
    - RepairGuard
    - {class_path: RepairGuard, init_args: {without: [pruning]}}
    - {class_path: RepairGuard, init_args: {without: [neighbours]}}
    - {class_path: RepairGuard, init_args: {without: [pseudo_labels]}}
