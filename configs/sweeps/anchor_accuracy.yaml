# EdgeFree and AnchorGuard on the published graphs. They draw no random numbers, so one run is all there is.
format: 1
runs: 1
grid:
  - datasets: [Cora, Citeseer, CoraML, Polblogs]
    attacks: [null, PublishedMettack]
    backbones: [GCN]
    defenses: [EdgeFree, AnchorGuard, {class_path: AnchorGuard, init_args: {certified: true}}]
  - &held_out
    datasets: [CoraML, Polblogs]
    attacks: [null, PublishedMettack]
    backbones: [GCN]
    defenses: [null, RepairGuard]
    runs: [3]
  - <<: *held_out
    datasets: [CoraML]
    attacks: [null]
    defenses:
      - {class_path: RepairGuard, init_args: {without: [neighbours]}}
      - {class_path: RepairGuard, init_args: {without: [pseudo_labels]}}
      - {class_path: RepairGuard, init_args: {without: [pruning]}}
  - <<: *held_out
    datasets: [CoraML]
    defenses: [{class_path: AnchorGuard, init_args: {strength: 16}}]
    runs: [1]
