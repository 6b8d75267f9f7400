"""AutoGuard as a config entry."""

import copy
from contextlib import AbstractContextManager, suppress
from typing import cast

import torch
from torch import Tensor, nn

from lit_guard.data.graph import Graph
from lit_guard.data.kinds import LINKS, NODES
from lit_guard.defenses.anchor import AnchorGuard
from lit_guard.defenses.auto import links
from lit_guard.defenses.auto.committee import Committee
from lit_guard.defenses.auto.findings import describe_scores, describe_shift
from lit_guard.defenses.auto.members import BACKBONE, GUARDED, MEMBERS
from lit_guard.defenses.auto.mixing import NOTABLE, Mix
from lit_guard.defenses.auto.relaxed import RelaxedCommittee
from lit_guard.defenses.base import Defense, Relaxed, Trust
from lit_guard.defenses.findings import Findings
from lit_guard.defenses.fitting import forward
from lit_guard.defenses.gnnguard import GNNGuard
from lit_guard.defenses.training_step import TrainingStep
from lit_guard.errors import LitGuardError, nearest
from lit_guard.gnnguard import GuardedModel
from lit_guard.sparse.calls import UnguardableLayer
from lit_guard.sparse.interception import accelerate


class AutoGuard(Defense):
    """The defense to start with: it mixes your backbone with simple models that each trust something else.

    The members are the backbone, plain and under GNNGuard, a model of the features only, one of the edges only,
    AnchorGuard's votes and softer ones, and for a table boosted trees. The validation nodes weigh them.

    Args:
        without: Members to leave out: guarded, features_only, edges_only, votes, soft_votes or trees.
        label_free_test: Lower the weight of a member that behaves otherwise outside the validation nodes, as it does
            if an attacker spared them.

    Example:
        >>> import lit_guard
        >>> result = lit_guard.train(data="Synthetic", nodes=200, defense="AutoGuard", runs=1, max_epochs=20)
        >>> result.metrics["members/backbone/weight"].mean, result["findings"]
    """

    serves = (NODES, LINKS)

    def __init__(self, without: list[str] | None = None, label_free_test: bool = True) -> None:
        optional = [name for name in MEMBERS if name != BACKBONE]
        for name in without or ():
            if name not in optional:
                raise LitGuardError(
                    f"model.defense.without: {name!r} is no member that can be left out. {nearest(name, optional)}"
                )
        self.without, self.label_free_test = sorted(set(without or ())), label_free_test

    def for_kind(self, kind: str) -> Defense:
        return links.AutoGuard(self, self._make_networks) if kind == LINKS else self

    def wrap(self, backbone: nn.Module, graph: Graph) -> nn.Module:
        return Committee(self._make_networks(backbone, graph), graph, self.without, self.label_free_test)

    def _make_networks(self, backbone: nn.Module, graph: Graph) -> dict[str, nn.Module]:
        networks: dict[str, nn.Module] = {BACKBONE: accelerate(backbone)}
        if GUARDED not in self.without:
            with suppress(UnguardableLayer):
                if isinstance(guarded := GNNGuard().wrap(copy.deepcopy(backbone), graph), GuardedModel):
                    networks[GUARDED] = guarded
        return networks

    def training_step(self, step: TrainingStep) -> Tensor:
        """Give each network the gradient that it would have alone."""
        committee, losses = cast(Committee, step.model), []
        # On every process before the first step, since they then share their buffers.
        committee.fixed.trees.fit()
        for name in reversed(list(committee.networks)):
            with committee.networks_only(name):
                losses.append(step.loss())
        return step.update(torch.stack(losses).sum()) / len(losses)

    def choosing_epoch(self, model: nn.Module) -> AbstractContextManager[None]:
        """The networks alone: the mix would hide their progress wherever they weigh little."""
        return cast(Committee, model).networks_only()

    def findings(self, model: nn.Module, prepared: Graph) -> Findings:
        committee, mix = cast(Committee, model), _latest_mix(model, prepared)
        columns = {"weight": mix.weights, "penalty": mix.shift.penalties}
        sentences = []
        if committee.is_validated:
            columns[f"val_{mix.scores.metric}"] = mix.scores.values
            sentences = describe_shift(mix) + describe_scores(mix) * (
                not mix.shift.penalties.gt(NOTABLE).any()
            )
        metrics = {
            f"members/{name}/{column}": value
            for column, values in columns.items()
            for name, value in zip(mix.names, values.tolist(), strict=True)
        }
        return Findings(metrics, tuple(sentences), {name: committee.logits[name] for name in mix.names})

    def warnings(self, model: nn.Module, prepared: Graph) -> list[str]:
        committee = cast(Committee, model)
        if not committee.is_validated:
            return [
                "AutoGuard has no validation labels, so it weighs its members by how far they agree. "
                "Keep some labelled nodes for validation."
            ]
        return [] if committee.weighs_by_own_nodes else describe_shift(_latest_mix(model, prepared))

    def trust(self, graph: Graph) -> Trust:
        """Return the votes' trust. No edge is dropped, since the backbone and label propagation read them all."""
        return AnchorGuard().trust(graph)

    def relaxed(self, model: nn.Module, graph: Graph, prepared: Graph) -> Relaxed:
        return RelaxedCommittee(cast(Committee, model), graph, prepared)


def _latest_mix(model: nn.Module, prepared: Graph) -> Mix:
    committee = cast(Committee, model)
    if committee.mix is None:
        with torch.no_grad():
            forward(committee.eval(), prepared.to(committee.record.labels.device))
    return cast(Mix, committee.mix)
