"""Time and peak memory of training and predicting, on generated graphs with arxiv's proportions.

python -m benchmarks.scaling [--edges 100000 1000000 10000000] [--epochs 3] [--model.backbone=GraphSAINT ...]
"""

import argparse
import os
import tempfile
from pathlib import Path

from benchmarks.epochs import arxiv_like_settings
from benchmarks.processes import run_command
from lit_guard.experiment.results import read_result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    # The smallest graph shows what the libraries alone take.
    parser.add_argument("--edges", type=int, nargs="+", default=[1000, 100_000, 1_000_000, 10_000_000])
    parser.add_argument("--epochs", type=int, default=3)
    options, overrides = parser.parse_known_args()
    os.environ["OMP_NUM_THREADS"] = "1"
    print("| Edges | Nodes | Train, CPU s | Train, GB | Predict, CPU s | Predict, GB |\n" + "|---" * 6 + "|")
    for edges in options.edges:
        data = [
            "--data=Synthetic",
            *(f"--data.{key}={value}" for key, value in arxiv_like_settings(edges).items()),
        ]
        with tempfile.TemporaryDirectory() as out:
            settings = ["--runs=1", f"--trainer.max_epochs={options.epochs}", "--wandb.mode=disabled"]
            train = run_command(["train", *data, *settings, *overrides, f"--out={out}"])
            predict = run_command(["predict", f"{out}/checkpoints/seed0.ckpt", f"--out={out}/classes.csv"])
            nodes = read_result(Path(out) / "result.json")["graph"]["nodes"]
        costs = " | ".join(f"{usage.cpu:.1f} | {usage.peak_gb:.2f}" for usage in (train, predict))
        print(f"| {edges:,} | {nodes:,} | {costs} |", flush=True)


if __name__ == "__main__":
    main()
