"""What a datamodule needs of an attack. The attacks themselves are in `lit_guard.attacks`."""

from typing import Any, ClassVar, NamedTuple

from lit_guard.data.graph import Graph
from lit_guard.data.kinds import EVERY_KIND
from lit_guard.data.scenario import Flips


class AttackContext(NamedTuple):
    """The circumstances of one attack.

    Attributes:
        target: The node that a targeted attack aims at.
        victim: The trained model that a white-box attack aims at, as a `Victim`.
        evasion: Whether the attack comes after training.
        cached: Whether the flips may be read from the cache and written to it.
    """

    target: int | None = None
    victim: Any = None
    evasion: bool = False
    cached: bool = True


DEFAULT_CONTEXT = AttackContext()


class Attack:
    """A way to attack a graph. Its code and all its attributes are its cache key.

    Example:
        >>> from lit_guard.attacks import DICE
        >>> isinstance(DICE(rate=0.1), Attack)
    """

    #: The kinds of task that it can attack, from `lit_guard.data.kinds`.
    serves: ClassVar[tuple[str, ...]] = EVERY_KIND
    #: A sweep redoes the cells of a shipped attack when this rises. Your own goes by its code.
    revision: ClassVar[int] = 1
    #: It has no effect: every attribute is part of the cache key.
    later_settings: ClassVar[tuple[str, ...]] = ()
    #: Whether it makes a graph for each target, and whether it makes one for each trained model.
    needs_target: ClassVar[bool] = False
    needs_model: ClassVar[bool] = False
    #: Whether one that needs the model can poison all the same, through a model of its own.
    can_poison: ClassVar[bool] = False

    def targets_for(self, graph: Graph, seed: int, cached: bool = True) -> list[int]:
        """Return the nodes that each get a poisoned graph of their own."""
        return []

    def flips_for(self, graph: Graph, seed: int, context: AttackContext = DEFAULT_CONTEXT) -> Flips | None:
        """Run the attack on a fully labelled graph, hiding the labels that it may not know.

        Return None if it makes no graph of its own, as the published attacks do not.
        """
        return None
