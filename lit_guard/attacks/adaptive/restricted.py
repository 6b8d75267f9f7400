"""Mettack and Nettack, kept to the edges that a defense would trust and ranked by how far it would."""

from typing import Any

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import nn

from lit_guard._utils.console import say, silence
from lit_guard.attacks.adaptive.attacker import FollowsVictim
from lit_guard.attacks.adaptive.probing import describes_itself, infer_trust
from lit_guard.attacks.adaptive.trust import PairTrust
from lit_guard.attacks.common.adjacency import entry_rows, with_values
from lit_guard.attacks.common.surrogate import fork_seed
from lit_guard.attacks.structure.flip_search import FlipSearch
from lit_guard.attacks.structure.meta_gradient import MetaGradient, Objective
from lit_guard.attacks.structure.mettack import Gradients, Mettack
from lit_guard.attacks.targeted.nettack import Nettack, NettackDirect, NettackInfluence
from lit_guard.data.graph import Graph
from lit_guard.defenses.base import Defense, Trust

#: How often Mettack asks the defense, whose trust may shift as the flips pile up.
ROUNDS = 5


class _Restricted(FollowsVictim):
    revision = 2

    def _model_to_probe(self, graph: Graph) -> nn.Module | None:
        """Return the untrained victim, in case its filter is in the model."""
        if describes_itself(self.defense):
            return None
        with fork_seed(0), silence():
            return self.recipe.start(self.defense.prepare(graph)).model.eval()

    def _say_if_plain(self, trusts_all: bool) -> None:
        if trusts_all and type(self.defense) is not Defense:
            say(
                f"{type(self).__name__}: {type(self.defense).__name__} drops no edge that a probe can see, so this "
                "is the plain attack. Use MetaPGD."
            )


class _TrustedGradient(MetaGradient):
    """The meta-gradient on the edges that the defense keeps, times the trust of each pair."""

    def __init__(
        self,
        objective: Objective,
        adjacency: csr_array,
        first: np.ndarray,
        second: np.ndarray,
        trust: PairTrust,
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


class AdaptiveMettack(_Restricted, Mettack):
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
        trust, asked_in = PairTrust(self.defense, graph, self._model_to_probe(graph)), 0
        self._say_if_plain(trust.trusts_all)
        objective, budget = self._objective(graph, seed), self.budget(graph)

        def gradient_at(search: FlipSearch, first: np.ndarray, second: np.ndarray) -> MetaGradient:
            nonlocal trust, asked_in
            if (current := ROUNDS * search.flipped.shape[1] // budget) > asked_in:
                poisoned = graph.flipped(torch.from_numpy(search.flipped).flip(0))
                trust, asked_in = trust.after_flips(poisoned), current
            return _TrustedGradient(objective, search.adjacency, first, second, trust)

        return gradient_at


class _AdaptiveNettack(_Restricted, Nettack):
    def _trust(self, graph: Graph) -> Trust | None:
        trust = infer_trust(self.defense, graph, self._model_to_probe(graph))
        self._say_if_plain(trust is None)
        return trust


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
