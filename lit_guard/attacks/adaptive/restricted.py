"""Mettack and Nettack, kept to the edges that a defense would trust and ranked by how far it would."""

from typing import Any

import numpy as np
import torch
from scipy.sparse import csr_array

from lit_guard.attacks.adaptive.knowledge import TrustTable, checked_trust, say_if_blind
from lit_guard.attacks.common.adjacency import entry_rows, with_values
from lit_guard.attacks.structure.flip_search import FlipSearch
from lit_guard.attacks.structure.meta_gradient import MetaGradient, Objective
from lit_guard.attacks.structure.mettack import Gradients, Mettack
from lit_guard.attacks.targeted.nettack import Nettack, NettackDirect, NettackInfluence
from lit_guard.data.graph import Graph
from lit_guard.defenses.base import Defense, Trust

#: How often Mettack asks the defense, whose trust may shift as the flips pile up.
ROUNDS = 5


class _TrustedGradient(MetaGradient):
    """The meta-gradient on the edges that the defense keeps, times the trust of each pair."""

    def __init__(
        self,
        objective: Objective,
        adjacency: csr_array,
        first: np.ndarray,
        second: np.ndarray,
        trust: TrustTable,
    ) -> None:
        entries = torch.from_numpy(np.stack([adjacency.indices, entry_rows(adjacency)])).long()
        shares = trust.of_pairs(entries).where(entries[0] != entries[1], 1).numpy()
        # Dropped edges stay as stored zeros, so the entries keep their places.
        super().__init__(objective, with_values(adjacency, adjacency.data * (shares > 0)), first, second)
        self._trust = trust
        self.at_entries *= shares
        self.upper_bound = np.maximum(self.upper_bound, 0)

    def rows(self, nodes: np.ndarray) -> np.ndarray:
        shares = self._trust.of_rows(torch.from_numpy(nodes)).numpy()
        return np.where(shares > 0, super().rows(nodes) * shares, -np.inf)


class AdaptiveMettack(Mettack):
    """Mettack that adds only edges which the defense would trust. It knows the defense and the training labels.

    Args:
        defense: The defense to get past. In a config, the model's unless given.

    Example:
        >>> from datamodules import Synthetic
        >>> from lit_guard.defenses import Jaccard
        >>> graph = Synthetic(nodes=100, features=40).clean()
        >>> poisoned = graph.flipped(AdaptiveMettack(Jaccard(), num_flips=2).flips(graph, seed=0).pairs)
    """

    def __init__(self, defense: Defense | None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.defense = defense or Defense()

    def _gradients(self, graph: Graph, seed: int) -> Gradients:
        say_if_blind(self, self.defense)
        trust, asked_in = TrustTable(self.defense, graph), 0
        objective, budget = self._objective(graph, seed), self.budget(graph)

        def gradient_at(search: FlipSearch, first: np.ndarray, second: np.ndarray) -> MetaGradient:
            nonlocal trust, asked_in
            if (current := ROUNDS * search.flipped.shape[1] // budget) > asked_in:
                poisoned = graph.flipped(torch.from_numpy(search.flipped).flip(0))
                trust, asked_in = TrustTable(self.defense, poisoned), current
            return _TrustedGradient(objective, search.adjacency, first, second, trust)

        return gradient_at


class _AdaptiveNettack(Nettack):
    defense: Defense

    def _trust(self, graph: Graph) -> Trust | None:
        say_if_blind(self, self.defense)
        return checked_trust(self.defense, graph)


class AdaptiveNettackDirect(NettackDirect, _AdaptiveNettack):
    """NettackDirect that flips only pairs which the defense would trust. Its targets are NettackDirect's.

    Args:
        defense: The defense to get past. In a config, the model's unless given.

    Example:
        >>> from datamodules import Synthetic
        >>> from lit_guard.defenses import Jaccard
        >>> graph = Synthetic(nodes=100, features=40).clean()
        >>> flips = AdaptiveNettackDirect(Jaccard()).flips(graph, target=int(graph.test_mask.nonzero()[0]), seed=0)
    """

    def __init__(self, defense: Defense | None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.defense = defense or Defense()


class AdaptiveNettackInfluence(NettackInfluence, _AdaptiveNettack):
    """NettackInfluence that flips only pairs which the defense would trust. Its targets are NettackInfluence's.

    Args:
        defense: The defense to get past. In a config, the model's unless given.

    Example:
        >>> from datamodules import Synthetic
        >>> from lit_guard.defenses import Jaccard
        >>> graph = Synthetic(nodes=100, features=40).clean()
        >>> flips = AdaptiveNettackInfluence(Jaccard()).flips(graph, target=int(graph.test_mask.nonzero()[0]), seed=0)
    """

    def __init__(self, defense: Defense | None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.defense = defense or Defense()
