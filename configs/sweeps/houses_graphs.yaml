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
  - {<<: *houses, trainer.min_epochs: [500], trainer.max_epochs: [500]}
  - {<<: *houses, backbones: [MLP], defenses: [null]}
  - &attacked {<<: *houses, attacks: [NettackDirect], data.attack.surrogate: [relu]}
  - {<<: *attacked, backbones: [MLP], defenses: [null]}
