# Clean Houses over three more graphs, for the paper's 200 epochs and for 500.
format: 1
runs: 1
grid:
  - &houses
    datasets: [Houses]
    data.recount: [false]
    data.seed: [1, 2, 3]
    backbones: [GCN]
    defenses: [null, GNNGuard]
    trainer.min_epochs: [200]
  - {<<: *houses, trainer.min_epochs: [500], trainer.max_epochs: [500]}
