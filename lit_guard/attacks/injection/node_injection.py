"""Fake nodes, with features and edges of their own (after Zou et al. 2021, and Chen et al. 2022)."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from lit_guard._utils.console import progress, silence
from lit_guard.attacks.adaptive.attacker import Aim, Attacker, FollowsVictim
from lit_guard.attacks.base import GlobalAttack
from lit_guard.attacks.common.columns import Columns
from lit_guard.attacks.common.options import require_option, require_within
from lit_guard.attacks.common.surrogate import fork_seed, held_out_nodes, train_blended_surrogate
from lit_guard.attacks.common.threads import one_thread
from lit_guard.backbones.weights import with_weights_of
from lit_guard.data.graph import Graph
from lit_guard.data.scenario import Flips
from lit_guard.defenses.base import Defense
from lit_guard.errors import LitGuardError

#: The shares of a fake node's features that the adaptive attack tries taking from its neighbours.
DISGUISES = (0.0, 0.25, 0.5, 0.75)
#: How many of its next likeliest classes a node may be pushed towards.
_RIVALS = 3
_MARGIN, _SHARPNESS = 2.0, 3.0


class NodeInjection(GlobalAttack):
    """Adds nodes that link to the held-out nodes which are easiest to turn. It knows the training labels.

    A fake node has no label and is in no split. Its features keep the data's form: each column's range, one
    value of each category, a norm that all rows share, and no more words than the mean node, rounded up.
    The real nodes keep their features and edges.

    Args:
        rate: The number of fake nodes, as a share of the real ones, rounded down.
        num_nodes: An exact number of fake nodes. If given, `rate` is ignored.
        degree: The edges of each. By default the graph's mean degree, rounded up.

    Example:
        >>> from datamodules import Synthetic
        >>> graph = Synthetic(nodes=100, features=40).clean()
        >>> NodeInjection(num_nodes=5).flips(graph, seed=0).applied_to(graph).num_nodes
        105
    """

    revision = 3

    def __init__(self, rate: float = 0.15, num_nodes: int | None = None, degree: int | None = None) -> None:
        require_within(self, 0, 1, rate=rate)
        require_within(self, 0, num_nodes=num_nodes)
        require_within(self, 1, degree=degree)
        self.rate, self.num_nodes, self.degree = float(rate), num_nodes, degree

    @one_thread()
    def flips(self, graph: Graph, seed: int) -> Flips:
        columns, count = Columns(self, graph), self._count(graph)
        if count == 0:
            return Flips()
        with fork_seed(seed):
            return self._inject(graph, columns, count, seed)

    def _inject(self, graph: Graph, columns: Columns, count: int, seed: int) -> Flips:
        nodes = torch.from_numpy(held_out_nodes(graph))
        return _Plan(graph, columns, nodes, count, self._degree(graph, nodes), seed).flips(0.0)

    def _count(self, graph: Graph) -> int:
        name, size = type(self).__name__, graph.num_nodes
        count = math.floor(self.rate * size + 1e-6) if self.num_nodes is None else self.num_nodes
        if count > size:
            raise LitGuardError(f"{name}: cannot add more than the {size:,} real nodes. Lower num_nodes.")
        if self.num_nodes is None and self.rate > 0 and count == 0:
            raise LitGuardError(
                f"{name}: a rate of {self.rate:g} of {size:,} nodes is less than one. Raise it, or give num_nodes."
            )
        return count

    def _degree(self, graph: Graph, aimed_at: Tensor) -> int:
        if self.degree is not None and self.degree > len(aimed_at):
            raise LitGuardError(
                f"{type(self).__name__}'s degree is {self.degree:,}, but there are only {len(aimed_at):,} "
                "nodes to aim at. Lower it."
            )
        return self.degree or min(max(1, -(-graph.edge_index.size(1) // graph.num_nodes)), len(aimed_at))


class AdaptiveNodeInjection(FollowsVictim, NodeInjection):
    """NodeInjection whose fake nodes look like their neighbours, as far as it takes to get past the defense.

    It trains the defended model, shows it four degrees of disguise, and keeps the one that does most harm by
    its own guess at the labels. The first is no disguise.

    Args:
        defense: The defense to get past. In a config, the model's unless given.
        aim: `test` knows the validation nodes and spares them. `held_out` cannot tell them from the test nodes.

    Example:
        >>> from datamodules import Synthetic
        >>> from lit_guard.defenses import Jaccard
        >>> flips = AdaptiveNodeInjection(Jaccard()).flips(Synthetic(nodes=60, features=40).known_graph, seed=0)
    """

    def __init__(self, defense: Defense | None, aim: Aim = "test", **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.defense, self.aim = defense or Defense(), require_option(self, "aim", aim, Aim)

    def _inject(self, graph: Graph, columns: Columns, count: int, seed: int) -> Flips:
        attacker = Attacker(self, self.recipe, graph, self.aim, seed)
        plan = _Plan(graph, columns, attacker.nodes, count, self._degree(graph, attacker.nodes), seed)
        accuracies = []
        for disguise in progress(DISGUISES, what=type(self).__name__, unit="disguise"):
            logits = self._logits_on(
                plan.flips(disguise).applied_to(attacker.labelled), attacker.victim.model
            )
            accuracies.append(round(attacker.accuracy_of(logits), 4))
        disguise = DISGUISES[accuracies.index(min(accuracies))]
        flips = plan.flips(disguise)
        return replace(flips, notes=flips.notes | {"disguise": disguise, "guessed_accuracies": accuracies})

    def _logits_on(self, graph: Graph, trained: nn.Module) -> Tensor:
        """Return the logits with no retraining, which would change little: fake nodes avoid the training nodes."""
        with silence():
            learner = self.recipe.start(self.defense.prepare(graph))
        with_weights_of(trained, learner.model)
        return learner.predict()


class _Plan:
    """The neighbours of each fake node, and the harm of each of its features in the surrogate Â²XW."""

    def __init__(
        self, graph: Graph, columns: Columns, nodes: Tensor, count: int, degree: int, seed: int
    ) -> None:
        self._graph, self._columns, self._ones = graph, columns, math.ceil(columns.ones - 1e-6)
        model = train_blended_surrogate(graph, seed, _MARGIN)
        pull = model.first.T
        logits = model(graph.x, graph.edge_index, graph.edge_weight)[nodes]
        label, *rivals = logits.topk(min(1 + _RIVALS, graph.num_classes)).indices.T
        # What a node made for each class would add to the logits, and how much of that gets to each victim.
        push = self._worst_features(pull - pull.mean(0)) @ pull.T
        own = graph.edge_index[1].bincount(minlength=graph.num_nodes)[nodes] + 2
        fake = 1 if graph.directed else degree + 1
        reach = (1 / own + 1 / fake) / (own * fake).sqrt()

        def probability_right(after: Tensor) -> Tensor:
            # An unsure node may be wrong already, and changing its class may put it right.
            return (logits.softmax(1) * (_SHARPNESS * after).softmax(1)).sum(1)

        left, best = torch.stack(
            [probability_right(logits + reach[:, None] * push[its]) for its in rivals]
        ).min(0)
        gain, rival = probability_right(logits) - left, torch.stack(rivals).gather(0, best[None])[0]
        # Through a neighbour a fake node would reach a training node, and the model would learn to distrust it.
        exposed = torch.zeros_like(graph.train_mask)
        exposed[graph.edge_index[0, graph.train_mask[graph.edge_index[1]]]] = True
        ranked = (gain - 2 * exposed[nodes]).argsort(descending=True, stable=True)
        usable = max(1, int((~exposed[nodes]).sum()) // degree) * degree
        # With more edges than victims, the best come round again. Like victims share a fake node.
        turns = [ranked[: min(usable, left)] for left in range(count * degree, 0, -usable)]
        kinds = rival * graph.num_classes + label
        chosen = torch.cat([turn[kinds[turn].argsort(stable=True)] for turn in turns]).view(count, degree)
        self._victims = nodes[chosen]
        wanted = torch.zeros(count, graph.num_classes).scatter_add_(1, rival[chosen], reach[chosen])
        self._harm = wanted.scatter_add_(1, label[chosen], -reach[chosen]) @ pull

    def flips(self, disguise: float) -> Flips:
        graph, (count, degree) = self._graph, self._victims.shape
        x = self._disguise(disguise) if disguise else self._worst_features(self._harm)
        fakes, (rows, places) = graph.num_nodes + torch.arange(count), x.nonzero().T
        return Flips(
            torch.stack([fakes.repeat_interleave(degree), self._victims.reshape(-1)]),
            notes={"degree": degree},
            cells=torch.stack([fakes[rows], places]),
            values=x[rows, places],
            injected=count,
        )

    def _worst_features(self, harm: Tensor) -> Tensor:
        """The allowed features [R, D] with the largest product with `harm` [R, D]."""
        columns = self._columns
        best, places = (harm * (columns.on - columns.low)).where(columns.words, -torch.inf).topk(self._ones)
        is_on = torch.zeros_like(harm, dtype=torch.bool).scatter_(1, places, (best > 0) | bool(columns.norm))
        for category in columns.categories:
            is_on.scatter_(1, category[harm[:, category].argmax(1, keepdim=True)], True)
        ends = columns.high.where(harm > 0, columns.low)
        return columns.normalise(ends.where(columns.continuous, columns.on.where(is_on, columns.low)))

    def _disguise(self, share: float) -> Tensor:
        """Return features that copy the most harmful ones of each neighbour in turn, and approach their mean."""
        x, columns, harm = self._graph.x, self._columns, self._harm.clone()
        turns, rows = self._victims.T, torch.arange(len(harm))
        for turn in range(math.ceil(share * (self._ones + len(columns.categories)))):
            offered = (x[turns[turn % len(turns)]] > columns.low) & ~columns.continuous & harm.isfinite()
            best, place = harm.where(offered, -torch.inf).max(1)
            harm[rows[best.isfinite()], place[best.isfinite()]] = torch.inf
        forged, mean = self._worst_features(harm), sum(x[turn] for turn in turns) / len(turns)
        # The ends of the ranges are far from any real node, so most of the way is needed to look like one.
        near = forged.lerp(mean, 1 - (1 - share) ** 2).clamp_(columns.low, columns.high)  # type: ignore[arg-type]
        return columns.normalise(near.where(columns.continuous, forged))
