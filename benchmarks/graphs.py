"""Graph classification over ten folds: each model's accuracy, clean and at its worst under `evaluate`.

python -m benchmarks.graphs [--data MUTAG PROTEINS] [--only NAME ...] [--rate 0.1] [--epochs 100]
"""

import argparse
import time
from statistics import fmean, pstdev
from typing import Any

import lit_guard
from lit_guard._utils.console import silence
from lit_guard.defenses import AdversarialTraining, GNNGuard

MODELS: dict[str, dict[str, Any]] = {
    "MLP": {"backbone": "MLP", "defense": None},
    "GIN": {"defense": None},
    "GNNGuard": {},
    "graphlets": {"defense": GNNGuard(similarity="graphlets", orbits=15)},
    "adversarial": {"defense": AdversarialTraining(rate=0.1)},
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--data", nargs="+", default=["MUTAG", "PROTEINS"])
    parser.add_argument("--only", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--rate", type=float, default=0.1, help="With 0, nothing is attacked.")
    parser.add_argument("--epochs", type=int, help="In place of those of mutag.yaml.")
    parser.add_argument("--attacked", type=int, default=10, help="Attack the first this many folds.")
    options = parser.parse_args()
    epochs: dict[str, Any] = (
        dict.fromkeys(("min_epochs", "max_epochs"), options.epochs) if options.epochs else {}
    )
    for data in options.data:
        for name in options.only:
            started = time.process_time()
            with silence():
                result = lit_guard.train("mutag.yaml", data, **MODELS[name], **epochs)
            folds = [task["metrics"] for task in result["tasks"].values()]
            rows = {part: [fold[f"{part}/accuracy"]["mean"] for fold in folds] for part in ("val", "test")}
            _print(f"{data}, {name}", rows, started)
            rows = {"clean": [], "worst": []}
            for checkpoint in (
                result.checkpoints[: options.attacked] if options.rate and name != "MLP" else ()
            ):
                with silence():
                    found = lit_guard.evaluate(checkpoint, rate=options.rate)
                for part, scores in rows.items():
                    scores.append(getattr(found, part)["accuracy"])
                _print(f"  {len(rows['worst'])} folds at {options.rate:g}", rows, started)


def _print(title: str, rows: dict[str, list[float]], started: float) -> None:
    scores = ", ".join(f"{name} {fmean(values):.3f} ± {pstdev(values):.3f}" for name, values in rows.items())
    print(f"{title}: {scores} ({time.process_time() - started:.0f} s of CPU so far)", flush=True)


if __name__ == "__main__":
    main()
