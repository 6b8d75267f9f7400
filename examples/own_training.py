"""A defense with its own training loop: it learns a weight for each edge, in turns with the model.

python examples/own_training.py, or --model.defense=examples.own_training.LearnedEdges
"""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

import lit_guard
from lit_guard import Graph
from lit_guard.defenses import Defense
from lit_guard.tasks import TrainingStep


class Reweighted(nn.Module):
    """The backbone, with each edge weighted by a learned function of its ends' cosine."""

    def __init__(self, backbone: nn.Module) -> None:
        super().__init__()
        self.backbone = backbone
        self.gate = nn.Parameter(torch.tensor([5.0, 0.0]))

    def forward(self, x: Tensor, edge_index: Tensor, edge_weight: Tensor | None = None) -> Tensor:
        unit = nn.functional.normalize(x)
        cosine = (unit[edge_index[0]] * unit[edge_index[1]]).sum(1)
        trust = torch.sigmoid(self.gate[0] * cosine + self.gate[1])
        return self.backbone(x, edge_index, edge_weight=trust if edge_weight is None else trust * edge_weight)


class LearnedEdges(Defense):
    def __init__(self, gate_lr: float = 0.2) -> None:
        self.gate_lr = gate_lr

    def wrap(self, backbone: nn.Module, graph: Graph) -> nn.Module:
        return Reweighted(super().wrap(backbone, graph))

    def configure_optimizers(self, model: nn.Module, make: Callable[..., Optimizer]) -> list[Optimizer]:
        assert isinstance(model, Reweighted)
        return [make(model.backbone.parameters()), torch.optim.Adam([model.gate], lr=self.gate_lr)]

    def training_step(self, step: TrainingStep) -> Tensor:
        of_model, of_gate = step.optimizers
        step.update(step.loss(), of_gate)
        return step.update(step.loss(), of_model)


if __name__ == "__main__":
    for defense in (None, LearnedEdges()):
        print(lit_guard.train("demo.yaml", defense=defense, runs=1))
