"""A small network on a node's own features, for non-linear rules. It needs many labels."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from lit_guard.defenses.fitting import adam_epochs

MIN_LABELS = 1000
_MAX_LABELS = 20_000
_HIDDEN, _EPOCHS = 32, 35
_EXTRA_DECAY = 7.5e-4


def blank_layers(width: int, num_classes: int) -> tuple[Tensor, Tensor]:
    """Return zeros for each layer's weights, with its biases as the last row."""
    return torch.zeros(width + 1, _HIDDEN), torch.zeros(_HIDDEN + 1, num_classes)


def network_scores(x: Tensor, first: Tensor, second: Tensor, dropout: float = 0.0) -> Tensor:
    return F.dropout((x @ first[:-1] + first[-1]).relu(), dropout) @ second[:-1] + second[-1]


def fit_layers(x: Tensor, labels: Tensor, num_classes: int) -> tuple[Tensor, Tensor]:
    x, labels = (part[:: 1 + len(part) // _MAX_LABELS].contiguous() for part in (x, labels))
    with torch.random.fork_rng(devices=[]), torch.enable_grad():
        torch.default_generator.manual_seed(0)
        blank = blank_layers(x.size(1), num_classes)
        layers = nn.ParameterList(layer.uniform_(-1, 1) / len(layer) ** 0.5 for layer in blank)

        def loss() -> Tensor:
            fit = F.cross_entropy(network_scores(x, layers[0], layers[1], dropout=0.5), labels)
            return fit + _EXTRA_DECAY * sum(layer.square().sum() for layer in layers)

        list(adam_epochs(layers, loss, _EPOCHS, "The edge-free network", lr=0.02))
    return layers[0].detach(), layers[1].detach()
