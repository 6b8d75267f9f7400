"""What an attack is. A new one subclasses one of these and is named in a config by its class path."""

from abc import ABC, abstractmethod
from typing import ClassVar

from lit_guard.graph import Graph
from lit_guard.scenario import Flips
from lit_guard.victim import Victim


class Attack:
    """A way to attack a graph. Its public attributes are its settings, and part of its cache key.

    Example:
        >>> from lit_guard.attacks import DICE
        >>> isinstance(DICE(rate=0.1), Attack)
    """

    #: Raise this when the same settings come to give other flips, so that cached ones are not served.
    revision: ClassVar[int] = 1
    #: Settings that came after flips were first cached. While they are None, they stay out of the key.
    later_settings: ClassVar[tuple[str, ...]] = ()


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

    @abstractmethod
    def choose_targets(self, graph: Graph, seed: int) -> list[int]:
        """The experimenter's step, so `graph` has every label."""

    @abstractmethod
    def flips(self, graph: Graph, target: int, seed: int) -> Flips:
        """The attacker's step: `graph` has the training labels and the target's."""


class WhiteBoxAttack(Attack, ABC):
    """Makes a graph for each trained model, whose weights it knows. It needs `attack_time="evasion"`.

    Example:
        >>> from lit_guard.attacks import Flips
        >>> class CutOffTheLeastSure(WhiteBoxAttack):
        ...     def flips(self, graph, victim, seed):
        ...         node = victim.logits.softmax(1).amax(1).argmin()
        ...         return Flips(graph.edge_index[:, graph.edge_index[1] == node])
    """

    @abstractmethod
    def flips(self, graph: Graph, victim: Victim, seed: int) -> Flips:
        """`graph` has the training labels. `victim` has the `defense`, the trained `model` and its clean `logits`."""
