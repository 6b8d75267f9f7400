"""The kinds of task, and the one check that an attack, a defense or a sampler serves a kind."""

import inspect
from typing import Any, ClassVar, Protocol

from lit_guard._utils.class_lookup import shipped_classes
from lit_guard.errors import LitGuardError

NODES, LABELS = "node classification", "several labels a node"
LINKS, GRAPHS = "link prediction", "graph classification"
#: Node classification on a graph that has them. A part must serve this too.
TYPES = "several types of node"
EVERY_KIND = (NODES, LABELS, LINKS, GRAPHS, TYPES)
_SHIPPED = ("lit_guard.", "datamodules.")


class Framing(Protocol):
    """Makes a task's graph from one that was loaded for node classification. Equal ones make equal graphs."""

    kind: ClassVar[str]
    needs_labels: ClassVar[bool]

    def __call__(self, graph: Any, source: Any) -> Any:
        """Return the task's `Graph`. `source` is the provider that loaded `graph`."""


def wrong_kind_error(wanted: str, found: str) -> LitGuardError:
    return LitGuardError(
        f"model: it is for {wanted}, but this graph is for {found}. Name the model that fits."
    )


def kinds_served_by(part_class: type) -> tuple[str, ...]:
    """Return what a class's `serves` lists.

    A shipped class inherits none, so that a new one cannot run on a task that it was never tried on. A user's class
    serves what its base does.
    """
    for base in part_class.__mro__:
        if "serves" in vars(base):
            return vars(base)["serves"]
        if base.__module__.startswith(_SHIPPED) and not inspect.isabstract(base):
            return (NODES,)
    return EVERY_KIND


def require_support(key: str, part: object, kind: str) -> None:
    """Refuse the attack, defense or sampler under the config's `key`, unless it serves this kind of task."""
    if part is None or kind in kinds_served_by(type(part)):
        return
    others = [name for name, its in shipped_classes(key) if kind in vars(its).get("serves", ())]
    usable = [name for name in others if name not in ("Attack", "Defense")]
    fix = f"Use {', '.join(usable)} or null." if usable else "Set it to null."
    raise LitGuardError(f"{key}: {type(part).__name__} does not serve {kind}. {fix}")
