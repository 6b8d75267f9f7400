"""An adaptive attack that needs no gradient, so that a defense cannot look strong by hiding its own."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional as F

from lit_guard._utils.console import progress
from lit_guard.attacks.adaptive.attacker import Aim, Attacker, FollowsVictim
from lit_guard.attacks.adaptive.knowledge import TrainedVictim
from lit_guard.attacks.common.budget import BudgetedAttack
from lit_guard.attacks.common.options import require_option, require_within
from lit_guard.attacks.common.surrogate import fork_seed
from lit_guard.attacks.common.threads import one_thread
from lit_guard.data.graph import Graph
from lit_guard.data.scenario import Flips
from lit_guard.defenses.base import Defense

_BLOCK_ENTRIES = 2**21
_PARTNERS_A_NODE = 8
#: A node that has turned by less than this, in logits, might turn back.
_SAFE_MARGIN = 0.3
#: Whether to remove edges too, and whether to link to nodes outside the training set.
_VARIANTS = ((False, False), (True, False), (True, True))


class AdaptiveGreedy(FollowsVictim, BudgetedAttack):
    """Links the nodes that are cheapest to turn to nodes of their second class, and cuts them off their first.

    It reads only the defended model's predictions and the defense's `trust`, and retrains after each round. It
    tries three variants and keeps the most harmful. It knows the defense and the training labels.

    Args:
        defense: The defense to get past. In a config, the model's unless given.
        rate: The most flips, as a share of the clean graph's edges, rounded down.
        num_flips: The most flips, as a number. If given, `rate` is ignored.
        rounds: How often it looks at the predictions. A node is aimed at once a round.
        aim: `test` knows the validation nodes and spares them. `held_out` cannot tell them from the test nodes.

    Example:
        >>> from datamodules import Synthetic
        >>> from lit_guard.defenses import AnchorGuard
        >>> attack = AdaptiveGreedy(AnchorGuard(), rate=0.1, rounds=2)
        >>> flips = attack.flips(Synthetic(nodes=100, features=40).known_graph, seed=0)
    """

    revision = 2

    def __init__(
        self,
        defense: Defense | None,
        rate: float = 0.2,
        num_flips: int | None = None,
        rounds: int = 20,
        aim: Aim = "test",
    ) -> None:
        super().__init__(rate, num_flips)
        require_within(self, 1, rounds=rounds)
        self.defense, self.rounds = defense or Defense(), rounds
        self.aim = require_option(self, "aim", aim, Aim)

    @one_thread()
    def flips(self, graph: Graph, seed: int) -> Flips:
        budget, name = self.budget(graph), type(self).__name__
        if budget == 0:
            return Flips()
        rounds = min(self.rounds, budget)
        with fork_seed(seed), progress(what=name, unit="round", total=len(_VARIANTS) * rounds) as bar:
            attacker = Attacker(self, self.recipe, graph, self.aim, seed)
            found = [_attempt(attacker, *variant, budget, rounds, bar.update) for variant in _VARIANTS]
            return attacker.choose_most_harmful(found, budget)


def _attempt(
    attacker: Attacker, cuts: bool, any_partner: bool, budget: int, rounds: int, tick: Callable[[], object]
) -> Tensor:
    flips, probabilities = Flips().pairs, attacker.victim.probabilities
    for done in range(1, rounds + 1):
        graph = attacker.graph.flipped(flips)
        if flips.numel():
            probabilities = TrainedVictim(attacker.recipe, graph).probabilities
        count, gains = budget * done // rounds - flips.size(1), _class_gains(attacker, graph, probabilities)
        pairs, harm = _best_additions(attacker, graph, gains, probabilities, count, any_partner)
        if cuts:
            source, target = graph.edge_index
            lost = -(gains[target] * probabilities[source]).sum(1)
            if not graph.directed:
                lost -= (gains[source] * probabilities[target]).sum(1)
            pairs, harm = torch.cat([pairs, graph.edge_index], dim=1), torch.cat([harm, lost])
        taken = graph.pair_keys(flips if graph.directed else torch.cat([flips, flips.flip(0)], dim=1))
        free = (
            (harm > 0)
            & ~torch.isin(graph.pair_keys(pairs), taken)
            & ~torch.isin(pairs, attacker.spared).any(0)
        )
        best_first = pairs[:, free][:, harm[free].argsort(descending=True, stable=True)]
        flips = torch.cat(
            [flips, _take_one_per_node(best_first, gains.any(1) & ~graph.train_mask, count, graph)], dim=1
        )
        tick()
    return flips


def _class_gains(attacker: Attacker, graph: Graph, probabilities: Tensor) -> Tensor:
    """Return the attacker's gain [N, classes] from giving each node a new neighbour of each class."""
    label, logs = attacker.soft_labels.argmax(1, keepdim=True), probabilities.clamp_min(1e-30).log()
    second, rival = logs.scatter(1, label, -torch.inf).max(1, keepdim=True)
    margin = logs.gather(1, label) - second + _SAFE_MARGIN
    degree = graph.edge_index[1].bincount(minlength=graph.num_nodes)[:, None]
    # About the number of flips that would turn the node.
    cost = 1 + margin.abs() * (degree + 4) / 8
    worth = (attacker.soft_labels.gather(1, label) - attacker.soft_labels.gather(1, rival)) / cost
    # What is left of the budget goes to the nodes that have turned.
    worth = worth.where(margin > 0, 1e-3 * worth)
    gains = worth * (F.one_hot(rival[:, 0], graph.num_classes) - F.one_hot(label[:, 0], graph.num_classes))
    return torch.zeros_like(gains).index_copy_(0, attacker.nodes, gains[attacker.nodes])


def _best_additions(
    attacker: Attacker, graph: Graph, gains: Tensor, probabilities: Tensor, count: int, any_partner: bool
) -> tuple[Tensor, Tensor]:
    """The best new edges [2, P] into the nodes most worth turning, and the harm [P] of each."""
    trust, size = attacker.trust.after_flips(graph), graph.num_nodes
    allowed = (graph.train_mask | any_partner).index_fill(0, attacker.spared, False)
    pairs, harms = [], []
    for rows in gains.amax(1).topk(min(3 * count, size)).indices.split(max(1, _BLOCK_ENTRIES // size)):
        harm = gains[rows] @ probabilities.T
        if not graph.directed:
            harm += probabilities[rows] @ gains.T
        # A little noise spreads the links over partners that are equally good.
        harm *= allowed * (1 - 0.02 * torch.rand_like(harm)) * trust.of_rows(rows)
        place = torch.full((size,), -1).index_copy_(0, rows, torch.arange(len(rows)))
        source, target = graph.edge_index[:, place[graph.edge_index[1]] >= 0]
        harm[place[target], source] = harm[place[rows], rows] = 0
        best, partners = harm.topk(min(_PARTNERS_A_NODE, size))
        pairs.append(torch.stack([partners, rows[:, None].expand_as(partners)]).flatten(1))
        harms.append(best.flatten())
    return torch.cat(pairs, dim=1), torch.cat(harms)


def _take_one_per_node(pairs: Tensor, aimed_at: Tensor, count: int, graph: Graph) -> Tensor:
    """The first `count` pairs, but for those that reach a node of the mask `aimed_at` a second time."""
    reached: set[int] = set()
    watched, chosen = aimed_at.tolist(), []
    for source, target in pairs.T.tolist():
        ends = {node for node in ((target,) if graph.directed else (source, target)) if watched[node]}
        if not ends & reached:
            reached |= ends
            chosen.append((source, target))
            if len(chosen) == count:
                break
    return torch.tensor(chosen, dtype=torch.long).view(-1, 2).T
