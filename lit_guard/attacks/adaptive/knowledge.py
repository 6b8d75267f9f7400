"""The attacker's copy of the defense: its trust in each pair, and the defended model's predictions."""

from dataclasses import replace

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from lit_guard._utils.console import progress, say, silence
from lit_guard.attacks.common.surrogate import HIDDEN, training_nodes
from lit_guard.backbones import GCN
from lit_guard.data.graph import Graph
from lit_guard.defenses.base import Defense, Trust
from lit_guard.defenses.fitting import adam_epochs, forward
from lit_guard.errors import LitGuardError

#: A table takes a byte a pair, so this many nodes take 1 GiB.
MAX_NODES = 2**15
_BLOCK_ENTRIES = 2**21
_LEVELS = 255
_EPOCHS = 100


def checked_trust(defense: Defense, graph: Graph) -> Trust | None:
    """The defense's trust as floats, with a plain error if it is not of the promised form."""
    with silence():
        trust = defense.trust(graph)
    if trust is None:
        return None

    def check(rows: Tensor) -> Tensor:
        shares, shape = trust(rows), [len(rows), graph.num_nodes]
        if not isinstance(shares, Tensor) or list(shares.shape) != shape:
            found = f"shape {list(shares.shape)}" if isinstance(shares, Tensor) else type(shares).__name__
            raise LitGuardError(
                f"{type(defense).__name__}.trust() gave {found}, but must give a tensor of shape {shape}."
            )
        shares = shares.detach().float()
        if not 0 <= float(shares.min()) <= float(shares.max()) <= 1:
            raise LitGuardError(f"{type(defense).__name__}.trust() gave a value outside [0, 1]. Clamp it.")
        return shares

    return check


def say_if_blind(attack: object, defense: Defense) -> None:
    """Tell the user that a restricted attack is the plain one, since the defense has no trust."""
    if type(defense) is not Defense and type(defense).trust is Defense.trust:
        say(
            f"{type(attack).__name__}: {type(defense).__name__} has no trust(), so this is the plain attack. "
            "Define trust(), or use AdaptivePRBCD."
        )


class TrustTable:
    """A defense's trust in every pair of a graph, rounded up to a 255th, so that only a dropped edge has 0."""

    def __init__(self, defense: Defense, graph: Graph) -> None:
        self._size, self._table = graph.num_nodes, None
        if self._size > MAX_NODES and type(defense).trust is not Defense.trust:
            raise LitGuardError(
                f"data.attack: asking {type(defense).__name__} about every pair is limited to {MAX_NODES:,} "
                f"nodes, and the graph has {self._size:,}. Use AdaptiveNettackDirect or PRBCD."
            )
        if (trust := checked_trust(defense, graph)) is not None:
            self._table = torch.empty(self._size, self._size, dtype=torch.uint8)
            blocks = torch.arange(self._size).split(max(1, _BLOCK_ENTRIES // self._size))
            for rows in progress(blocks, what="Asking the defense", unit="block"):
                self._table[rows] = (trust(rows) * _LEVELS).ceil_().byte()

    def of_rows(self, rows: Tensor) -> Tensor:
        return torch.ones(len(rows), self._size) if self._table is None else self._table[rows] / _LEVELS

    def of_pairs(self, pairs: Tensor) -> Tensor:
        """Return the trust of each (source, target) column."""
        return torch.ones(pairs.size(1)) if self._table is None else self._table[pairs[1], pairs[0]] / _LEVELS


class DefendedGCN:
    """The attacker's copy of the victim: a two-layer GCN trained under the defense. Seed torch first.

    Attributes:
        graph: The prepared graph.
        model: The trained model, frozen.
        probabilities: Its class probabilities, [N, classes].
    """

    def __init__(self, defense: Defense, graph: Graph) -> None:
        training_nodes(graph)
        with silence():
            # A new edge has no features, and a GCN reads none.
            self.graph = graph = defense.prepare(replace(graph, edge_attr=None))
        self.model = build_model(defense, graph)
        train = graph.train_mask.nonzero().view(-1)

        def loss() -> Tensor:
            fit = F.cross_entropy(forward(self.model, graph).index_select(0, train), graph.y[train])
            return fit + getattr(self.model, "penalty", lambda: 0)()

        list(adam_epochs(self.model, loss, _EPOCHS, "The attacker's model"))
        self.model.eval().requires_grad_(False)
        self.probabilities = forward(self.model, graph).softmax(1)


def build_model(defense: Defense, prepared: Graph) -> nn.Module:
    classes = prepared.num_classes
    return defense.wrap(GCN(prepared.x.size(1), max(HIDDEN, classes), 2, classes), prepared)
