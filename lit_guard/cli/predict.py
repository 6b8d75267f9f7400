"""`lit-guard predict`: each node's class and confidence from a checkpoint."""

from itertools import pairwise

import lit_guard
from lit_guard.cli.options import MORE_HELP, Flags, layers_of, names_out
from lit_guard.errors import LitGuardError

FLAGS = Flags(f"""usage: lit-guard predict CHECKPOINT --out=FILE.csv [--key=value ...]

Write id, class and confidence for every node, from the best epoch's weights.

Examples:
  lit-guard predict runs/mine/checkpoints/seed0.ckpt --out=classes.csv
  lit-guard predict runs/mine/checkpoints/seed0.ckpt --data.path=next_month --probabilities --out=next.csv

Options:
  --out=FILE.csv           The file to write. It is never overwritten
  --probabilities          Add a column for each class
  --data.path=PATH         Another graph, whose columns are matched by name. It needs no labels
                           and is not poisoned. By default, the graph that was trained on
  --model.chunk_edges=N    Bound the device's memory, by evaluating N edges at a time

{MORE_HELP}""")
FLAGS.add_argument("--probabilities", action="store_true")


def run(arguments: list[str]) -> None:
    if not arguments:
        FLAGS.print_help()
        return
    flags, rest = FLAGS.parse_known_args(arguments)
    # The checkpoint is the first argument that is neither an option nor an option's value.
    positions = (
        position
        for position, (before, argument) in enumerate(pairwise(["", *rest]))
        if not argument.startswith("-") and ("=" in before or not before.startswith("-"))
    )
    checkpoint = None if (position := next(positions, None)) is None else rest.pop(position)
    layers = layers_of(rest)
    if checkpoint is None:
        raise LitGuardError("predict needs a checkpoint, such as DIR/checkpoints/seed0.ckpt.")
    if not names_out(layers):
        raise LitGuardError("predict needs a file to write: add --out=FILE.csv.")
    lit_guard.predict(checkpoint, probabilities=flags.probabilities, config=layers)
