"""`lit-guard predict`: each node's class and confidence from a checkpoint."""

from pathlib import Path

import lit_guard
from lit_guard.cli.options import MORE_HELP, Flags, names_out, pop_checkpoint
from lit_guard.errors import LitGuardError

FLAGS = Flags(f"""usage: lit-guard predict CHECKPOINT --out=FILE.csv [--key=value ...]

Write id, class and confidence for every node, from the best epoch's weights, with the checkpoint's
calibration and threshold if it has them. It warns of columns that have moved far from training.

Examples:
  lit-guard predict runs/mine/checkpoints/seed0.ckpt --out=classes.csv
  lit-guard predict runs/mine/checkpoints/seed0.ckpt --data.path=next_month --probabilities --out=next.csv

Options:
  --out=FILE.csv           The file to write, or .tsv, .xlsx, .parquet or .jsonl. It is never overwritten
  --probabilities          Add a column for each class
  --ids=A,B                Only these nodes, from their neighbourhood alone; or --ids=@FILE, one a line
  --pairs=FILE             For links: a table of the pairs to score
  --top=K                  For links, with no pairs: list each node's K best new links (10)
  --data.path=PATH         Another graph, whose columns are matched by name. It needs no labels
                           and is not poisoned. By default, the graph that was trained on
  --model.chunk_edges=N    Bound the device's memory, by evaluating N edges at a time

{MORE_HELP}""")
FLAGS.add_argument("--probabilities", action="store_true")
FLAGS.add_argument("--ids")
FLAGS.add_argument("--pairs")
FLAGS.add_argument("--top", type=int)


def run(arguments: list[str]) -> None:
    if not arguments:
        FLAGS.print_help()
        return
    flags, rest = FLAGS.parse_known_args(arguments)
    checkpoint, layers = pop_checkpoint("predict", rest)
    if not names_out(layers):
        raise LitGuardError("predict needs a file to write: add --out=FILE.csv.")
    ids = flags.ids and flags.ids.split(",")
    if flags.ids and flags.ids.startswith("@") and (file := Path(flags.ids[1:]).expanduser()).is_file():
        ids = file
    lit_guard.predict(
        checkpoint,
        probabilities=flags.probabilities,
        config=layers,
        pairs=flags.pairs,
        top=flags.top,
        ids=ids,
    )
