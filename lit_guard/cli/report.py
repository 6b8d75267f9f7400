"""`lit-guard report`: tables, plots and an HTML page from folders of results. It loads no torch."""

from pathlib import Path

import lit_guard
from lit_guard.cli.options import Flags

FLAGS = Flags("""usage: lit-guard report DIR [DIR ...] [options]

Compare results. Prints the tables, and writes report.html, .md, .tex, .csv and report-plots/.
Each DIR is a folder of results or evaluations at any depth, or a packed file.

Examples:
  lit-guard report runs/quick
  lit-guard report runs/a runs/b --metric=test/macro_f1 --out=runs/both

Options:
  --out=DIR                By default the first DIR, or runs/report for a file
  --metric=NAME            By default target/accuracy where there are targets, else test/accuracy or, with
                           rare classes, test/roc_auc or test/macro_f1
  --paper                  Set the GNNGuard paper's figures beside these
  --pack=FILE.json         Also pack the results into one small, portable file
  --wandb                  Also log the table and the curves to W&B""")
FLAGS.add_argument("paths", nargs="+", metavar="DIR")
FLAGS.add_argument("--out")
FLAGS.add_argument("--metric")
FLAGS.add_argument("--paper", action="store_true")
FLAGS.add_argument("--pack")
FLAGS.add_argument("--wandb", action="store_true")


def run(arguments: list[str]) -> None:
    flags = FLAGS.parse_args(arguments)
    first = Path(flags.paths[0]).expanduser()
    out = flags.out or (first if first.is_dir() else "runs/report")
    print(
        lit_guard.report(
            flags.paths, out, metric=flags.metric, paper=flags.paper, pack=flags.pack, wandb=flags.wandb
        )
    )
