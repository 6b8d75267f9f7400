"""Classes as a user would write them, for configs to name by class path."""

import os
import signal
import time
from dataclasses import replace
from pathlib import Path

import torch
from lightning import Callback
from torch_geometric.nn import GATv2Conv

from datamodules import Synthetic
from lit_guard.defenses import Defense


class Net(torch.nn.Module):
    def __init__(self, in_channels, hidden_channels, num_layers, out_channels, heads=1):
        super().__init__()
        self.first = GATv2Conv(in_channels, hidden_channels, heads=heads)
        self.last = GATv2Conv(hidden_channels * heads, out_channels)

    def forward(self, x, edge_index):
        return self.last(self.first(x, edge_index).relu(), edge_index)


class Spy(Defense):
    seen = None

    def prepare(self, graph):
        Spy.seen = graph
        return graph


class NaNFeatures(Synthetic):
    def load(self, task):
        graph = super().load(task)
        graph.x[7, 3] = float("nan")
        return graph


class TwoTasks(Synthetic):
    def tasks(self):
        return ["a", "b"]

    def load(self, task):
        graph = super().load(task)
        return graph if task == "a" else replace(graph, y=graph.y % 2)


class SignalOnce(Callback):
    """Sends this process a signal in the middle of an epoch, unless the marker file says that it has done so."""

    def __init__(
        self,
        marker: str,
        name: str = "SIGINT",
        after_epochs: int = 5,
        rank: int = 0,
        parent_too: bool = False,
    ):
        self.parent_too = parent_too
        self.marker, self.name, self.after_epochs, self.rank = Path(marker), name, after_epochs, rank

    def on_train_batch_start(self, trainer, *_):
        if int(os.environ.get("LOCAL_RANK", 0)) == self.rank:
            with self.marker.open("a") as file:
                file.write(".")
            if self.marker.stat().st_size == self.after_epochs:
                os.kill(os.getpid(), getattr(signal, self.name))
                if self.parent_too:  # as SLURM signals a whole group of processes
                    os.kill(os.getppid(), getattr(signal, self.name))
                    time.sleep(2)


class RankWitness(Callback):
    """Writes down what each process trained on, and the weights that it ended with."""

    def __init__(self, folder: str):
        self.folder, self.losses = Path(folder), []

    def on_train_batch_end(self, trainer, module, *_):
        self.losses.append(module.scores["train/loss"])

    def on_train_end(self, trainer, module):
        name = f"rank{os.environ['LOCAL_RANK']}-seed{os.environ['PL_GLOBAL_SEED']}.pt"
        torch.save({"losses": self.losses, "weights": module.state_dict()}, self.folder / name)
