"""`lit-guard sweep`: a grid of experiments from one YAML file."""

import lit_guard
from lit_guard._utils.console import say
from lit_guard.cli.options import Flags
from lit_guard.errors import LitGuardError

FLAGS = Flags("""usage: lit-guard sweep --config FILE [options] [--key=value ...]

Run a grid of experiments. Repeat the command to resume: what is done is skipped.

Examples:
  lit-guard sweep --config quick.yaml --out=runs/quick
  lit-guard sweep --config paper_mettack.yaml --only=dataset=Cora --only=backbone=GCN,GIN --runs=3

Options:
  --config FILE            A sweep file, or a shipped one's name. Any further one applies to every cell
  --out=DIR                The folder to fill; by default runs/NAME. Sweeps may share one
  --only=LABEL=A,B         Run just these values of dataset, attack, rate, backbone or defense. Repeatable
  --workers=N              Cells at a time. By default one a GPU, or else one a core. 0 is this process
  --ray=ADDRESS            Run on this Ray cluster; `auto` finds a running one
  --dry_run                List the cells and run none
  --runs=3                 So too any other option of `lit-guard train`, for every cell: see --help_all""")
FLAGS.add_argument("-c", "--config", action="append", default=[])
FLAGS.add_argument("--out")
FLAGS.add_argument("--only", action="append", default=[])
FLAGS.add_argument("--workers", type=int)
FLAGS.add_argument("--ray")
FLAGS.add_argument("--dry_run", "--dry-run", action="store_true")


def run(arguments: list[str]) -> None:
    flags, layers = FLAGS.with_config(arguments)
    if not flags.config:
        raise LitGuardError("sweep needs a file with a grid: add --config FILE, such as quick.yaml.")
    flags.config = [*flags.config, *layers]
    done = lit_guard.sweep(**vars(flags))
    print(done)
    if not flags.dry_run:
        say(f"For plots and other formats: lit-guard report {done.folder}")
    if done.failures:
        raise LitGuardError(
            f"{len(done.failures)} of {len(done.cells)} cells failed; each has its cause in "
            f"{done.folder}/cells/*/failure.json. Correct it and repeat the command, which tries them again."
        )
