"""What a checkpoint holds so that its model can be built again, with or without the graph."""

from dataclasses import dataclass, field
from typing import Any, Protocol
from weakref import WeakKeyDictionary

import torch

from lit_guard._utils.descriptions import (
    arguments_of_object,
    class_name,
    describe,
    instantiate,
    require_rebuildable,
)
from lit_guard.data.graph import Graph
from lit_guard.data.sampling import RandomWalkSampler
from lit_guard.defenses import Defense
from lit_guard.errors import LitGuardError
from lit_guard.tasks.checkpoints import FORMAT

_fingerprints: WeakKeyDictionary[Graph, str] = WeakKeyDictionary()
_SLOTS = {
    "defense": ("lit_guard.defenses", Defense),
    "sampler": ("lit_guard.data.sampling", RandomWalkSampler),
}


def stored_arguments(source: object, stored: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """The module's arguments from a checkpoint's `hyper_parameters`. Those that are `given` take their place."""
    arguments = {key: value for key, value in stored.items() if key not in given}
    for key, value in arguments.items():
        require_rebuildable(source, key, value)
        if key in _SLOTS:
            arguments[key] = instantiate(f"model.{key}", value, *_SLOTS[key])
    return arguments | given


class KnownGraphSource(Protocol):
    """What the module needs of a datamodule."""

    steps_per_epoch: int
    is_users_graph: bool

    @property
    def known_graph(self) -> Graph: ...
    @property
    def tested_graph(self) -> Graph: ...
    def fitted_encoding(self) -> dict[str, Any]: ...
    def use_encoding(self, stored: dict[str, Any] | None) -> None: ...


def about_data(data: KnownGraphSource) -> dict[str, Any]:
    """What predicting needs to know of the graph that was trained on."""
    graph = data.known_graph
    return {
        "format": FORMAT,
        "features": graph.x.size(1),
        "classes": list(graph.class_names),
        "encoding": data.fitted_encoding(),
        "data": data_section(data),
        "known_graph": fingerprint_of(graph),
    }


def data_section(data: object) -> dict[str, Any]:
    """A datamodule as a config would name it. Only its graph's hash can show that nothing was left out."""
    arguments = {
        name: value for name, value in describe(arguments_of_object(data)).items() if value is not None
    }
    return {"class_path": class_name(type(data)), "init_args": arguments}


def fingerprint_of(graph: Graph) -> str:
    """Hashed once, as a Trainer may save at every epoch."""
    if graph not in _fingerprints:
        _fingerprints[graph] = graph.fingerprint()
    return _fingerprints[graph]


@dataclass(frozen=True)
class Restored:
    """What is known of the graph that a model learned from, and a checkpoint's weights until a real graph comes."""

    about: dict[str, Any] = field(default_factory=dict)
    weights: dict[str, Any] = field(default_factory=dict)

    @property
    def awaits_graph(self) -> bool:
        return bool(self.weights)

    def require_same_widths(self, graph: Graph) -> None:
        if (features := self.about.get("features", graph.x.size(1))) != graph.x.size(1):
            raise LitGuardError(
                f"The checkpoint was trained on {features} features, but this graph has {graph.x.size(1)}. "
                "Give a graph with the same features."
            )
        if (classes := tuple(self.about.get("classes", graph.class_names))) != graph.class_names:
            raise LitGuardError(
                f"The checkpoint has the classes {', '.join(classes):.200}, but this graph has others. "
                "Use lit_guard.predict, which matches them by name."
            )

    def stand_in_graph(self) -> Graph:
        """A graph of the right widths, with a node of each class and no edge."""
        size = len(self.about["classes"])
        everyone = torch.ones(size, dtype=torch.bool)
        return Graph(
            x=torch.eye(size, self.about.get("inputs", self.about["features"])),
            edge_index=torch.empty(2, 0, dtype=torch.long),
            y=torch.arange(size),
            train_mask=everyone,
            val_mask=~everyone,
            test_mask=~everyone,
            class_names=tuple(self.about["classes"]),
        )
