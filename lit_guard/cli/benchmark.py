"""`lit-guard benchmark`: a defense through a fixed suite of attacks, and its row among ours."""

import lit_guard
from lit_guard.cli.options import Flags, layers_of

FLAGS = Flags("""usage: lit-guard benchmark DEFENSE [--quick] [--out=DIR] [--model.KEY=value ...]

Run a defense on Cora: clean, and under poisoning, evasion, forged features and fake nodes, by attackers
who know it and who don't. It ends with the defense's row among ours. Repeat the command to resume.

Examples:
  lit-guard benchmark Jaccard --model.defense.threshold=0.05 --quick
  lit-guard benchmark --model.defense=RepairGuard --out=runs/repair

Options:
  DEFENSE                  A shipped defense, or a class path such as near.Near. --model.defense is the same
  --quick                  One run of each case, and fewer cases
  --out=DIR                By default a folder in runs/ that is named after the settings
  --model.KEY=value        The defense's arguments, or any other option of the model""")
FLAGS.add_argument("--quick", action="store_true")
FLAGS.add_argument("--defense")


def run(arguments: list[str]) -> None:
    named = arguments and not arguments[0].startswith("-")
    flags, rest = FLAGS.parse_known_args(["--defense", *arguments] if named else arguments)
    first = [f"--model.defense={flags.defense}"] if flags.defense else []
    print(lit_guard.benchmark(config=layers_of([*first, *rest]), quick=flags.quick))
