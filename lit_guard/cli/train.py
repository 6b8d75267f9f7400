"""`lit-guard train`, which is also `python train.py`."""

import lit_guard
from lit_guard.cli.options import GRAPH_HELP, MORE_HELP, Flags

FLAGS = Flags(f"""usage: lit-guard train [--config FILE] [--key=value ...]

Train and test a model, once for each seed. `python train.py` is the same.

Examples:
  lit-guard train --config gin_mettack.yaml
  lit-guard train --config demo.yaml --model.backbone=GAT --model.defense=RepairGuard --runs=3
  lit-guard train --data.path=my_graph --out=runs/mine

{GRAPH_HELP}

The model:
  --model.backbone=GCN     GCN, GAT, GIN, JKNet, GraphSAGE, GraphSAINT, MLP, or a class path
  --model.defense=GNNGuard Or AnchorGuard, RepairGuard, EdgeFree, Jaccard, SVD, RobustGCN,
                           SoftMedian, GRAND or RUNG; null for none
  --model.hidden_channels=16, --model.num_layers=2, --model.dropout=0.5, --model.lr=0.01
  --model.optimizer=Adam   Or another of torch's. So too --model.lr_scheduler and --model.loss
  --model.class_weights=W  balanced or equal. By default balanced on your own graph with a rare class

The run:
  --data.attack_time=WHEN  poisoning, or evasion: train on the clean graph and test on the attacked one
  --runs=5                 The number of seeds
  --out=DIR                By default a new folder in runs/. Give it again to resume
  --monitor=METRIC         What picks the epoch: accuracy, macro_f1, average_precision, loss, ...
  --patience=10            Stop after this many epochs with no gain, but not before min_epochs
  --trainer.min_epochs=100, --trainer.max_epochs=200, --trainer.devices=1, and the Trainer's other options
  --wandb.mode=MODE        online, offline or disabled. By default online if you are logged in

{MORE_HELP}""")


def run(arguments: list[str]) -> None:
    result = lit_guard.train(FLAGS.with_config(arguments)[1], save=True)
    if result.rank == 0:
        print(result)
