"""`lit-guard demo`: the same poisoned graph, with and without the guard."""

from pathlib import Path

from lit_guard.config.resolving import build, parse
from lit_guard.console import say
from lit_guard.experiment.folder import fresh_folder
from lit_guard.experiment.results import title_of
from lit_guard.experiment.runner import run_experiment


def run(arguments: list[str]) -> None:
    description = "Train on a small poisoned graph, with and without the guard."
    config = parse("demo", description, ["--config=demo.yaml", *arguments])
    folder = Path(config["out"] or fresh_folder("demo"))
    lines = [f"\nTest accuracy, mean ± standard deviation of {config['runs']} runs"]
    for name, defense in (("undefended", None), ("guarded", config["model"]["defense"])):
        say(f"\nTraining {name}")
        variant = config | {"model": config["model"] | {"defense": defense}, "out": str(folder / name)}
        if (result := run_experiment(build(variant))) is not None:
            accuracy = result["metrics"]["test/accuracy"]
            lines.append(f"  {accuracy['mean']:.3f} ± {accuracy['std']:.3f}  {title_of(result['labels'])}")
    print("\n".join(lines))
