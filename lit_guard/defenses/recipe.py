"""How a victim is built and trained, for the attacks that train a copy of it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.optim import Optimizer

from lit_guard._utils.console import progress
from lit_guard.backbones import GCN
from lit_guard.backbones.calling import total_penalty
from lit_guard.data.graph import Batch, Graph
from lit_guard.defenses.base import Defense
from lit_guard.defenses.fitting import forward
from lit_guard.defenses.training_step import TrainingStep

#: Changes a model before its optimizer is made.
Adapter = Callable[[nn.Module], nn.Module]


class Learner:
    """A fresh model with its loss and optimizers, on the CPU and with no Trainer. This one is a GCN with Adam.

    Attributes:
        graph: The prepared graph.
        model: What the defense's `wrap` made.
        optimizers: Empty if the model has nothing to learn.
    """

    def __init__(self, defense: Defense, prepared: Graph, adapt: Adapter) -> None:
        self.defense, self.graph = defense, prepared
        nodes = prepared.train_mask.nonzero().view(-1)
        self.batch = Batch(prepared, nodes, prepared.y[nodes])
        self.model = adapt(self._make_model())
        self.learns = any(its.requires_grad for its in self.model.parameters())
        self.optimizers = self._make_optimizers() if self.learns else []

    def _make_model(self) -> nn.Module:
        graph, settings = self.graph, self.defense.model_defaults
        width = settings.get("hidden_channels", max(16, graph.num_classes))
        backbone = GCN(graph.x.size(1), width, 2, graph.num_classes, settings.get("dropout", 0.5))
        return self.defense.wrap(backbone, graph)

    def _make_optimizers(self) -> list[Optimizer]:
        def make(parameters: Any, **options: Any) -> Optimizer:
            defaults = {
                "lr": self.defense.model_defaults.get("lr", 0.01),
                "weight_decay": 5e-4,
                "fused": True,
            }
            return torch.optim.Adam(parameters, **defaults | options)

        return self.defense.configure_optimizers(self.model, make) or [make(self.model.parameters())]

    def fit_loss(self, logits: Tensor) -> Tensor:
        """Return the training loss of the logits of all nodes, without any penalty."""
        return F.cross_entropy(logits.index_select(0, self.batch.nodes), self.batch.labels)

    def penalty(self) -> Tensor | float:
        return total_penalty(self.model, GCN)

    def loss(self, graph: Graph | None = None) -> Tensor:
        return self.fit_loss(forward(self.model, graph or self.graph)) + self.penalty()

    def merit(self, logits: Tensor, labels: Tensor) -> list[float]:
        """Return what early stopping maximises on the validation nodes. Later values break ties."""
        return [float((logits.argmax(1) == labels).float().mean())]

    def end_epoch(self, loss: float) -> None:
        """Step any learning rate schedulers, given the latest loss."""

    def predict(self) -> Tensor:
        with torch.no_grad():
            return forward(self.model.eval(), self.graph)

    def train_epoch(self, epoch: int) -> Tensor:
        """Train as the defense does, and return the loss."""
        self.model.train()
        if not self.defense.owns_training:
            return self.optimizers[0].step(self._backpropagate)  # type: ignore[arg-type, return-value]

        def update(loss: Tensor, optimizer: Optimizer) -> None:
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()

        def run(graph: Graph) -> Tensor:
            return forward(self.model, graph)

        return self.defense.training_step(
            TrainingStep(self.model, self.batch, epoch, self.optimizers, run, self.loss, update)
        )

    def _backpropagate(self) -> Tensor:
        self.model.zero_grad()
        (loss := self.loss()).backward()
        return loss.detach()


@dataclass(frozen=True, eq=False)
class Recipe:
    """A victim's defense, model and schedule. All of its state identifies it in the cache.

    Attributes:
        make_learner: From the defense, a prepared graph and an adapter to a fresh `Learner`.
        patience: None if the last epoch is kept.
    """

    defense: Defense
    make_learner: Callable[[Defense, Graph, Adapter], Learner] = Learner
    min_epochs: int = 100
    max_epochs: int = 200
    patience: int | None = 10

    def start(self, prepared: Graph, adapt: Adapter = lambda model: model) -> Learner:
        if self.make_learner is Learner:
            prepared = replace(prepared, edge_attr=None)  # a GCN reads none
        return self.make_learner(self.defense, prepared, adapt)

    def train(self, learner: Learner, watch: Callable[[Tensor], object] | None = None) -> int:
        """Train to the epoch that early stopping keeps, and return its number, from 1.

        `watch` gets each epoch's logits. With no validation labels, the last of at least 100 epochs is kept.
        """
        graph, model = learner.graph, learner.model
        nodes = (graph.val_mask & (graph.y >= 0) & (self.patience is not None)).nonzero().view(-1)
        epochs = self.max_epochs
        if self.patience is not None and not len(nodes):
            epochs = min(epochs, max(self.min_epochs, 100))
        epochs *= learner.learns or self.defense.owns_training
        best, kept, weights = [-torch.inf], epochs, None
        for epoch in progress(range(1, epochs + 1), what="The attacker's model", unit="epoch"):
            loss = learner.train_epoch(epoch - 1)
            if watch is not None or len(nodes):
                with self.defense.choosing_epoch(model):
                    logits = learner.predict()
            if watch is not None:
                watch(logits)
            if len(nodes):
                loss = F.cross_entropy(logits[nodes], graph.y[nodes])
                if (merit := learner.merit(logits[nodes], graph.y[nodes])) > best:
                    best, kept = merit, epoch
                    weights = {name: value.clone() for name, value in model.state_dict().items()}
                if epoch - kept >= (self.patience or 0) and epoch >= self.min_epochs:
                    break
            learner.end_epoch(float(loss))
        if weights is not None:
            model.load_state_dict(weights)
        return kept
