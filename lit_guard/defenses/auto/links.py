"""AutoGuard as it acts for link prediction."""

from collections.abc import Callable
from typing import Any, cast

import torch
from torch import Tensor, nn

from lit_guard.data.graph import Graph
from lit_guard.data.kinds import LINKS
from lit_guard.defenses.auto.link_committee import LinkCommittee
from lit_guard.defenses.auto.members import BACKBONE, EDGES, FEATURES, VOTES
from lit_guard.defenses.base import Defense, Relaxed
from lit_guard.defenses.findings import Findings
from lit_guard.defenses.training_step import TrainingStep
from lit_guard.gnnguard import GuardedModel

#: Gaps in ROC AUC, in units of the mix's temperature, that are slight and that are clear.
_SLIGHT, _CLEAR = 0.5, 4.0


class AutoGuard(Defense):
    """The validation pairs weigh the members, and their mix picks the epoch. There are no trees and no label-free test.

    Args:
        stands_for: The AutoGuard that the config names.
        make_networks: From a backbone and a graph to the members that learn.
    """

    serves = (LINKS,)

    def __init__(
        self, stands_for: Any, make_networks: Callable[[nn.Module, Graph], dict[str, nn.Module]]
    ) -> None:
        self.stands_for, self._make_networks = stands_for, make_networks

    def wrap(self, backbone: nn.Module, graph: Graph) -> nn.Module:
        return LinkCommittee(self._make_networks(backbone, graph), graph, self.stands_for.without)

    def training_step(self, step: TrainingStep) -> Tensor:
        """Give each network the gradient that it would have alone."""
        committee, losses = cast(LinkCommittee, step.model), []
        for name in reversed(list(committee.networks)):
            with committee.training_only(name):
                losses.append(step.loss())
        return step.update(torch.stack(losses).sum()) / len(losses)

    def findings(self, model: nn.Module, prepared: Graph) -> Findings:
        committee = cast(LinkCommittee, model)
        scores = dict(zip(committee.names, committee.scores.tolist(), strict=True))
        metrics = {f"members/{name}/val_roc_auc": score for name, score in scores.items()}
        for name, weight in zip(committee.names, committee.weights.tolist(), strict=True):
            metrics[f"members/{name}/weight"] = weight
        sentences = () if prepared.derived_features else _describe(scores, committee.temperature)
        return Findings(metrics, sentences, committee.vectors)

    def relaxed(self, model: nn.Module, graph: Graph, prepared: Graph) -> Relaxed:
        """The members' weights stay as they are, and the guard does not prune, as in `GNNGuard.relaxed`."""
        for part in model.modules():
            if isinstance(part, LinkCommittee):
                part.reweighs = False
            elif isinstance(part, GuardedModel):
                part.estimator.weight = None
        return super().relaxed(model, graph, prepared)


def _describe(scores: dict[str, float], unit: float) -> tuple[str, ...]:
    best = max(scores.values())
    if scores.get(FEATURES, -1) >= best - _SLIGHT * unit:
        return ("The edges do not help: they say little of the other links, or are poisoned.",)
    if scores.get(EDGES, -1) >= best - _SLIGHT * unit:
        return ("The features do not help: they say little of the links, or are forged.",)
    if scores.get(VOTES, 0) > scores[BACKBONE] + _CLEAR * unit:
        return (
            "Members that trust the edges less do clearly better than the backbone: some edges may be forged.",
        )
    return ()
