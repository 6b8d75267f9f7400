"""`lit-guard demo`: the same poisoned graph, with and without the guard."""

from pathlib import Path

import lit_guard
from lit_guard._utils.console import format_count, say
from lit_guard.cli.options import MORE_HELP, Flags, layers_of

FLAGS = Flags(f"""usage: lit-guard demo [--key=value ...]

Train on a small poisoned graph, with and without the guard. It needs no download.

Examples:
  lit-guard demo
  lit-guard demo --model.defense=RepairGuard --data.attack=DICE

Options:
  --out=DIR                By default a new folder in runs/
  --runs=3                 So too any other option of `lit-guard train`

{MORE_HELP}""")
FLAGS.add_argument("--out")


def run(arguments: list[str]) -> None:
    flags, rest = FLAGS.parse_known_args(arguments)
    layers = layers_of(["--config=demo.yaml", *rest])
    from lit_guard._utils.folders import fresh_folder
    from lit_guard.experiment.results import title_of

    folder = Path(flags.out or fresh_folder("demo"))
    say("Training guarded")
    guarded = lit_guard.train(layers, out=folder / "guarded")
    say("\nTraining undefended")
    # The same graph: an adaptive attack still aims at the guard.
    undefended = lit_guard.train(
        [*layers, {"data": guarded.config["data"]}], defense=None, out=folder / "undefended"
    )
    if guarded.rank == 0:
        print(f"\nTest accuracy, mean ± standard deviation of {format_count(guarded.config['runs'], 'run')}")
        for result in (undefended, guarded):
            accuracy = result.metrics["test/accuracy"]
            print(f"  {accuracy.mean:.3f} ± {accuracy.std:.3f}  {title_of(result['labels'])}")
