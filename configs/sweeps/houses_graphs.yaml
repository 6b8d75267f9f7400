# Houses over five graphs: clean, for the paper's 200 epochs and for 500, and under the direct Nettack.
format: 1
runs: 1
grid:
  - &houses
    datasets: [Houses]
    data.recount: [false]
    data.seed: [0, 1, 2, 3, 4]
    backbones: [GCN]
    defenses: [null, GNNGuard]
    trainer.min_epochs: [200]
  - &long {<<: *houses, trainer.min_epochs: [500], trainer.max_epochs: [500]}
  - {<<: *long, data.random_edges: [200]}
  - <<: *long
    defenses:
      - {class_path: GNNGuard, init_args: {floor: 0}}
      - {class_path: GNNGuard, init_args: {similarity: null}}
  - {<<: *houses, backbones: [MLP], defenses: [null]}
  - &attacked {<<: *houses, attacks: [NettackDirect], data.attack.surrogate: [relu]}
  - {<<: *attacked, backbones: [MLP], defenses: [null]}
