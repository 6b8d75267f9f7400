"""`lit-guard explain`: one node's neighbourhood and prediction when clean, attacked and defended."""

import lit_guard
from lit_guard.cli.options import GRAPH_HELP, MORE_HELP, Flags

FLAGS = Flags(f"""usage: lit-guard explain [--config FILE] [--node=ID] [--key=value ...]

Train three models, and draw one node when clean, attacked and defended: explain.png.

Examples:
  lit-guard explain --config demo.yaml
  lit-guard explain --config cora_nettack_direct.yaml --model.defense=Jaccard --out=runs/case

Options:
  --node=ID                By default, a node with few neighbours that the attack hit
  --task=NAME              For a dataset with several tasks; by default the first
  --out=DIR                By default a new folder in runs/
  --model.defense=GNNGuard So too the other options of `lit-guard train`

{GRAPH_HELP}

{MORE_HELP}""")
FLAGS.add_argument("--node")
FLAGS.add_argument("--task")


def run(arguments: list[str]) -> None:
    flags, layers = FLAGS.with_config(arguments)
    print(lit_guard.explain(layers, save=True, **vars(flags)))
