"""The training loop of a batch. It ends each run where the Trainer and `BestEpoch` would end it alone."""

import time
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from lit_guard._utils.console import progress
from lit_guard.data.graph import Graph
from lit_guard.defenses.preparing import prepare_once
from lit_guard.experiment.batching.model import Stacked
from lit_guard.tasks.metrics import loss_weights
from lit_guard.tasks.node_classifier import NodeClassifier


class Trained(NamedTuple):
    """One run's best parameters by name, and how it came to them."""

    parameters: dict[str, Tensor]
    epochs: int
    best_epoch: int
    seconds: float


def train_together(
    module: NodeClassifier, graphs: list[Graph], patience: int, min_epochs: int, max_epochs: int
) -> list[Trained] | None:
    """A run on each graph, from the built `module`, which is used up. None if a loss is not finite."""
    started = time.perf_counter()
    defended = [prepare_once(module.defense, graph) for graph in graphs]
    stacked, runs = Stacked(module.model, defended), len(graphs)
    optimiser, parameters = module.configure_optimizers(), dict(module.named_parameters())
    taught, labels = _labelled(defended, "train_mask")
    shares = torch.cat([_shares_of_loss(module, graph) for graph in defended])
    checked, truth = _labelled(graphs, "val_mask")

    best = {name: value.detach().clone() for name, value in parameters.items()}
    most, best_epoch, epochs = [-1] * runs, [0] * runs, [0] * runs
    running = list(range(runs))
    for epoch in progress(range(max_epochs), what=f"{runs} targets", unit="epoch"):
        module.train()
        loss = F.cross_entropy(stacked.logits().index_select(0, taught), labels, reduction="none") @ shares
        if not loss.isfinite():
            return None
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        module.eval()
        with torch.no_grad():
            right = checked[stacked.logits().index_select(0, checked).argmax(1) == truth]
            counts = (right // stacked.num_nodes).bincount(minlength=runs).tolist()
            for run in running:
                epochs[run] = epoch + 1
                if counts[run] > most[run]:
                    most[run], best_epoch[run] = counts[run], epoch
                    for name, value in parameters.items():
                        best[name][run] = value[run]
        if epoch + 1 >= min_epochs and not (
            running := [run for run in running if epoch - best_epoch[run] < patience]
        ):
            break
    seconds = (time.perf_counter() - started) / runs
    return [
        Trained({name: value[run] for name, value in best.items()}, epochs[run], best_epoch[run], seconds)
        for run in range(runs)
    ]


def _labelled(graphs: list[Graph], mask: str) -> tuple[Tensor, Tensor]:
    nodes = torch.cat([getattr(graph, mask) for graph in graphs]).nonzero().view(-1)
    return nodes, torch.cat([graph.y for graph in graphs])[nodes]


def _shares_of_loss(module: NodeClassifier, graph: Graph) -> Tensor:
    labels = graph.y[graph.train_mask]
    weights = loss_weights(module.class_weights or "balanced", graph) if module.weighs_classes else None
    return F.normalize(torch.ones(len(labels)) if weights is None else weights[labels], p=1, dim=0)
