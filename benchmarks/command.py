"""What `train.py` adds to the bare loop on Cora: Lightning, W&B (offline), checkpoints, plots and start-up.

python -m benchmarks.command [--rounds 3]
"""

import argparse
import tempfile
import time

import torch

from benchmarks.epochs import epoch_of, seconds_each, spread
from benchmarks.processes import run_command
from lit_guard import backbones, guard
from lit_guard._utils.console import silence
from lit_guard.config.layers import merge_arguments
from lit_guard.config.resolving import build
from lit_guard.experiment.runner import run_experiment

OPTIONS = ["--config=gin_mettack.yaml", "--wandb.mode=offline"]


def epoch_times(backbone: str) -> tuple[float, float]:
    """CPU seconds an epoch: of the bare loop, and of a whole experiment divided by its epochs."""
    with tempfile.TemporaryDirectory() as out, silence():
        experiment = build(
            merge_arguments(
                "gin_mettack.yaml", None, {"wandb.mode": "offline", "backbone": backbone, "out": out}
            )
        )
        graph = experiment.data.select().graph
        bare = epoch_of(guard(getattr(backbones, backbone)(graph.x.size(1), 16, 2, graph.num_classes)), graph)
        bare()
        before = seconds_each(bare, 50)
        started = time.process_time()
        result = run_experiment(experiment)
        spent = time.process_time() - started
    return (before + seconds_each(bare, 50)) / 2, spent / (result["epochs"] * len(result["seeds"]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    rounds = parser.parse_args().rounds
    torch.set_num_threads(1)
    epoch_times("GCN")  # imports W&B and Matplotlib, which is start-up and is counted in the last line
    print("| Guarded model | Bare loop, ms | In train.py, ms | Ratio |\n|---|---|---|---|")
    for backbone in ("GCN", "GIN"):
        times = [epoch_times(backbone) for _ in range(rounds)]
        columns = [spread([1000 * pair[side] for pair in times], 1) for side in (0, 1)]
        print(
            f"| {backbone} | {' | '.join(columns)} | {spread([ours / bare for bare, ours in times])} |",
            flush=True,
        )
    usages = []
    for _ in range(rounds):
        with tempfile.TemporaryDirectory() as out:
            usages.append(run_command(["train", *OPTIONS, f"--out={out}"]))
    wall, cpu = spread([usage.wall for usage in usages], 1), spread([usage.cpu for usage in usages], 1)
    print(f"\nThe whole of gin_mettack.yaml, start-up included: {wall} s on the clock, {cpu} s of CPU")


if __name__ == "__main__":
    main()
