"""Base classes of the attacks. A new attack subclasses one and is named in a config by its class path."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import ClassVar

from torch import Tensor

from lit_guard.attacks.cache import cached_flips
from lit_guard.attacks.checking import enforce_budget, note_label_leak
from lit_guard.data.graph import Graph
from lit_guard.data.kinds import NODES
from lit_guard.data.scenario import Flips
from lit_guard.data.threat import DEFAULT_CONTEXT, Attack, AttackContext
from lit_guard.defenses.victim import Victim
from lit_guard.errors import LitGuardError


class GlobalAttack(Attack, ABC):
    """Makes one poisoned graph, to lower the accuracy on all nodes.

    Example:
        >>> from lit_guard.attacks import Flips
        >>> class CutFirst(GlobalAttack):
        ...     def flips(self, graph, seed):
        ...         return Flips(graph.edge_index[:, :1])
    """

    #: Otherwise the attack is handed the training labels alone.
    knows_all_labels: ClassVar[bool] = False

    @abstractmethod
    def flips(self, graph: Graph, seed: int) -> Flips:
        """Choose the flips. All randomness comes from `seed`, and the global generators are left alone."""

    def for_evasion(self) -> "GlobalAttack":
        """Return the attack to run when it comes after training."""
        return self

    def flips_for(self, graph: Graph, seed: int, context: AttackContext = DEFAULT_CONTEXT) -> Flips:
        attack = self.for_evasion() if context.evasion else self
        known = graph if attack.knows_all_labels else graph.with_labels_of(graph.train_mask)
        named = [graph.node_ids] if getattr(attack, "targets", None) else []
        flips = cached_flips(attack, graph, [seed, *named], lambda: attack.flips(known, seed), context.cached)
        flips = enforce_budget(self, graph, flips)
        return (
            note_label_leak(graph, flips)
            if known is graph and graph.kind == NODES and not context.evasion
            else flips
        )


class TargetedAttack(Attack, ABC):
    """Makes one poisoned graph for each target.

    Example:
        >>> from lit_guard.attacks import Flips
        >>> class Isolate(TargetedAttack):
        ...     def choose_targets(self, graph, seed):
        ...         return graph.test_mask.nonzero()[:3, 0].tolist()
        ...     def flips(self, graph, target, seed):
        ...         return Flips(graph.edge_index[:, graph.edge_index[1] == target])
    """

    serves = (NODES,)
    needs_target = True

    @abstractmethod
    def choose_targets(self, graph: Graph, seed: int) -> list[int]:
        """Return the nodes to attack. The experimenter chooses them, so `graph` has every label."""

    @abstractmethod
    def flips(self, graph: Graph, target: int, seed: int) -> Flips:
        """Choose the flips for one target. `graph` has the training labels and the target's."""

    def targets_for(self, graph: Graph, seed: int, cached: bool = True) -> list[int]:
        def choose() -> Flips:
            return Flips(targets=tuple(self.choose_targets(graph, seed)))

        # Targets and notes name nodes by id, and the fingerprint leaves ids out.
        return list(cached_flips(self, graph, [seed, "targets", graph.node_ids], choose, cached).targets)

    def flips_for(self, graph: Graph, seed: int, context: AttackContext = DEFAULT_CONTEXT) -> Flips:
        if (target := context.target) is None:
            return Flips()
        visible = graph.train_mask.clone()
        visible[target] = True
        known, purpose = graph.with_labels_of(visible), [seed, target, graph.node_ids]
        flips = cached_flips(self, graph, purpose, lambda: self.flips(known, target, seed), context.cached)
        return enforce_budget(self, graph, replace(flips, targets=(target,)))


class WhiteBoxAttack(Attack, ABC):
    """Makes a graph for each trained model, whose weights it knows. It needs `attack_time="evasion"`.

    Example:
        >>> from lit_guard.attacks import Flips
        >>> class IsolateLeastConfident(WhiteBoxAttack):
        ...     def flips(self, graph, victim, seed):
        ...         node = victim.logits.softmax(1).amax(1).argmin()
        ...         return Flips(graph.edge_index[:, graph.edge_index[1] == node])
    """

    needs_model = True

    @abstractmethod
    def flips(self, graph: Graph, victim: Victim, seed: int) -> Flips:
        """Choose the flips. `graph` has the training labels; `victim` has `defense`, `model` and clean `logits`.

        `victim.predict(pairs)` gives the logits on the graph with those flips.
        """

    def visible_labels(self, graph: Graph) -> Tensor:
        """Return a mask of the nodes whose labels the attacker knows."""
        return graph.train_mask

    def flips_for(self, graph: Graph, seed: int, context: AttackContext = DEFAULT_CONTEXT) -> Flips:
        if (victim := context.victim) is None:
            raise LitGuardError(
                f"data.attack: {type(self).__name__} aims at a trained model, and here there is none. "
                "With attack_time=evasion one is trained first, on a dataset's first task. Or use PRBCD."
            )
        known, purpose = graph.with_labels_of(self.visible_labels(graph)), []
        if context.cached:
            purpose = [seed, victim.defense, victim.digest(), graph.class_names]
        flips = cached_flips(self, graph, purpose, lambda: self.flips(known, victim, seed), context.cached)
        return enforce_budget(self, graph, flips)
