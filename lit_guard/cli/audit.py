"""`lit-guard audit`: a graph's edges ranked by suspicion."""

import lit_guard
from lit_guard.cli.options import GRAPH_HELP, MORE_HELP, Flags, number

FLAGS = Flags(f"""usage: lit-guard audit [--config FILE] [--key=value ...]

Rank a graph's edges and nodes by suspicion, and list its dense groups. Writes audit.html and tables.

Examples:
  lit-guard audit --config demo.yaml --out=runs/audit-demo
  lit-guard audit --data.path=my_graph --top=200

Options:
  --out=DIR                By default a new folder in runs/
  --threshold=0.5          Flag the edges of a higher suspicion, and leave them out of the cleaned list.
                           If the evidence cannot tell edges from random pairs, none is flagged by default
  --top=K, --share=0.01    Flag the most suspicious K edges, or that share of them, instead
  --task=NAME              For a dataset with several tasks; by default the first

{GRAPH_HELP}

{MORE_HELP}""")
FLAGS.add_argument("--threshold", type=number)
FLAGS.add_argument("--top", type=int)
FLAGS.add_argument("--share", type=number)
FLAGS.add_argument("--task")


def run(arguments: list[str]) -> None:
    flags, layers = FLAGS.with_config(arguments)
    print(lit_guard.audit(config=layers, save=True, **vars(flags)))
