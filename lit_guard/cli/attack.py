"""`lit-guard attack`: the poisoned graph and its flips, for use in other tools."""

import lit_guard
from lit_guard.cli.options import GRAPH_HELP, MORE_HELP, Flags, names_out
from lit_guard.errors import LitGuardError

FLAGS = Flags(f"""usage: lit-guard attack --out=DIR [--config FILE] [--key=value ...]

Write a poisoned graph as graph.npz, split.json and flips.csv.

Examples:
  lit-guard attack --config cora_mettack.yaml --out=runs/poisoned
  lit-guard attack --data.path=my_graph --data.attack=DICE --data.attack.rate=0.1 --out=runs/dice

Options:
  --out=DIR                The folder to write. Several targets or tasks get a folder each, in DIR/graphs

{GRAPH_HELP}

{MORE_HELP}""")


def run(arguments: list[str]) -> None:
    _, layers = FLAGS.with_config(arguments)
    if not names_out(layers):
        raise LitGuardError("attack needs a folder to write: add --out=DIR.")
    lit_guard.poison(config=layers)
