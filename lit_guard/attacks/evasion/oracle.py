"""Asks the real model for its scores, as often as a random model needs."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from lit_guard.attacks.common.flip_space import FlipSpace
from lit_guard.attacks.evasion.proposals import Neighbourhoods, Proposals
from lit_guard.data.graph import Graph
from lit_guard.data.scenario import Flips

#: A random model's scores are averaged over this many calls while searching.
SEARCH_DRAWS = 4


@contextmanager
def own_randomness() -> Iterator[None]:
    """Give a call of the model fresh random numbers, and keep one that seeds torch from repeating the attack's."""
    seed = int(torch.randint(2**62, ()))
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield


class Oracle:
    """A model's scores as a function of flips [2, F]. It finds out by itself whether they are random."""

    def __init__(self, predict: Callable[[Tensor], Tensor]) -> None:
        self._predict = predict
        first, *others = self.sample(Flips().pairs, 3)
        # Sums on a GPU differ in their last digits from call to call.
        tolerance = 1e-4 * float(first.abs().max())
        self.is_random = any(not torch.allclose(first, other, atol=tolerance) for other in others)
        self.draws = SEARCH_DRAWS if self.is_random else 1
        self._clean = self._average(Flips().pairs, 4 * SEARCH_DRAWS) if self.is_random else first

    def sample(self, pairs: Tensor, count: int) -> list[Tensor]:
        """Return the scores of `count` separate calls."""
        samples = []
        for _ in range(count):
            with own_randomness():
                samples.append(self._predict(pairs))
        return samples

    def __call__(self, pairs: Tensor) -> Tensor:
        return self._average(pairs, self.draws) if pairs.numel() else self._clean

    def ignores_edges(self, graph: Graph, near: Neighbourhoods) -> bool:
        """Return whether the scores stay the same when many pairs of every kind are flipped, or many edges removed."""
        space, none = FlipSpace.of(graph, max(graph.num_edges, graph.num_nodes)), Flips().pairs
        drawn = Proposals(space, near).draw(space.budget, torch.ones(graph.num_nodes), none)[0]
        return not self.is_random and all(
            torch.equal(self(pairs[:, space.select(pairs)]), self._clean)
            for pairs in (drawn, space.edges[:, ::2])
        )

    def _average(self, pairs: Tensor, count: int) -> Tensor:
        return torch.stack(self.sample(pairs, count)).mean(0)
