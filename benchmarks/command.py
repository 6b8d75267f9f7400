"""What `train.py` adds to the bare loop on Cora: Lightning, W&B (offline), checkpoints, plots and start-up.

python -m benchmarks.command [--rounds 3]

"An epoch of train.py" is what one more epoch costs. The last column also spreads testing, checkpoints and plots
over the epochs.
"""

import argparse
import tempfile
import time
from itertools import pairwise
from operator import truediv
from statistics import fmean

import torch
from lightning import LightningModule, Trainer
from torch import Tensor, nn

from benchmarks.epochs import Steps, epoch_of, seconds_each, spread
from benchmarks.processes import run_command
from lit_guard import backbones, guard
from lit_guard._utils.console import silence
from lit_guard._utils.garbage import free_finished_runs
from lit_guard.config.layers import merge_arguments
from lit_guard.config.resolving import build
from lit_guard.data.graph import Graph
from lit_guard.experiment.runner import run_experiment
from lit_guard.experiment.trainers import quiet_lightning

EPOCHS = 1000
OPTIONS = ["--config=gin_mettack.yaml", "--wandb.mode=offline"]


class Bare(LightningModule):
    """The bare loop's work under a Trainer, with no logging, callback or checkpoint."""

    def __init__(self, model: nn.Module, graph: Graph) -> None:
        super().__init__()
        self.model, self.steps = model, Steps(model, graph)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.steps.optimiser

    def training_step(self, batch: int) -> Tensor:
        return self.steps.loss()

    def on_train_epoch_end(self) -> None:
        self.steps.validate()


def lightning_seconds(model: nn.Module, graph: Graph, epochs: int) -> float:
    trainer = Trainer(barebones=True, max_epochs=epochs, accelerator="cpu")
    return seconds_each(lambda: trainer.fit(Bare(model, graph), [[0]]), 1)


def experiment_seconds(backbone: str, **settings: int | str) -> tuple[float, int]:
    """Return the CPU seconds of a whole experiment, and its epochs."""
    with tempfile.TemporaryDirectory() as out:
        given = {"wandb.mode": "offline", "backbone": backbone, "out": out} | settings
        experiment = build(merge_arguments("gin_mettack.yaml", None, given))
        experiment.data.select()
        free_finished_runs()  # or a short run might pay for a long one's
        started = time.process_time()
        result = run_experiment(experiment)
        return time.process_time() - started, result["epochs"] * len(result["seeds"])


def ratios(backbone: str) -> list[float]:
    """Return the bare loop's ms an epoch, and the table's other columns as ratios to it."""
    with silence(), quiet_lightning():
        graph = (
            build(merge_arguments("gin_mettack.yaml", None, {"wandb.mode": "disabled"})).data.select().graph
        )

        def model() -> nn.Module:
            made = guard(getattr(backbones, backbone)(graph.x.size(1), 16, 2, graph.num_classes))
            made(graph.x, graph.edge_index).sum().backward()  # the one-off work on the graph
            return made

        def bare() -> float:
            return seconds_each(epoch_of(model(), graph), EPOCHS)

        # The bare loop runs before and after each, so that a busy moment slows both alike.
        bares = [bare()]
        spent = [lightning_seconds(model(), graph, EPOCHS) / EPOCHS]
        bares.append(bare())
        for mode in ("disabled", "offline"):
            short, long = (
                experiment_seconds(backbone, runs=1, min_epochs=its, max_epochs=its, **{"wandb.mode": mode})[
                    0
                ]
                for its in (1, EPOCHS + 1)
            )
            spent.append((long - short) / EPOCHS)
            bares.append(bare())
        spent.append(truediv(*experiment_seconds(backbone)))
        bares.append(bare())
    return [
        1000 * fmean(bares),
        *(its / fmean(around) for its, around in zip(spent, pairwise(bares), strict=True)),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--models", nargs="+", default=["GCN", "GIN"])
    options = parser.parse_args()
    rounds = options.rounds
    torch.set_num_threads(1)
    ratios("GCN")  # imports W&B and Matplotlib, which is start-up and is counted in the last line
    print(
        "| Guarded model | Bare loop, ms | Lightning alone | Without W&B | An epoch of train.py "
        "| Whole experiment, an epoch |"
    )
    print("|---" * 6 + "|")
    for backbone in options.models:
        columns = zip(*(ratios(backbone) for _ in range(rounds)), strict=True)
        print(f"| {backbone} | {' | '.join(spread(list(its)) for its in columns)} |", flush=True)
    usages = []
    for _ in range(rounds):
        with tempfile.TemporaryDirectory() as out:
            usages.append(run_command(["train", *OPTIONS, f"--out={out}"]))
    wall, cpu = spread([usage.wall for usage in usages], 1), spread([usage.cpu for usage in usages], 1)
    print(f"\nThe whole of gin_mettack.yaml, start-up included: {wall} s on the clock, {cpu} s of CPU")


if __name__ == "__main__":
    main()
