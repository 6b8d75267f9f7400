"""What a checkpoint holds so that its model can be built again, with or without the graph."""

from dataclasses import dataclass, field
from typing import Any
from weakref import WeakKeyDictionary

import torch
from lightning import LightningDataModule
from torch import nn

from lit_guard._utils.building import arguments_of
from lit_guard._utils.descriptions import (
    OPAQUE,
    arguments_of_object,
    class_name,
    describe,
    opaque_part,
    require_rebuildable,
)
from lit_guard._utils.hashing import digest_of_tensors
from lit_guard.data.graph import Graph
from lit_guard.data.graph_set import GraphSet
from lit_guard.data.kinds import LINKS
from lit_guard.errors import LitGuardError
from lit_guard.tasks.checkpoints import FORMAT

_fingerprints: WeakKeyDictionary[Graph, str] = WeakKeyDictionary()
_seen: WeakKeyDictionary[Graph, dict[str, Any]] = WeakKeyDictionary()
_ONLY_FOR_TRAINING = ("optimizer", "lr_scheduler", "loss")


def without_unbuildable_training(arguments: dict[str, Any]) -> dict[str, Any]:
    """Drop an optimizer, scheduler or loss that came as an object: predicting needs none."""
    return {
        key: value
        for key, value in arguments.items()
        if not (key in _ONLY_FOR_TRAINING and opaque_part(value))
    }


def stored_arguments(source: object, stored: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """Return the module's arguments from a checkpoint's `hyper_parameters`. Those `given` take their place."""
    for key in without_unbuildable_training(stored).keys() - given.keys():
        require_rebuildable(source, key, stored[key])
    return stored | given


def arguments_taken(kind: type, arguments: dict[str, Any]) -> dict[str, Any]:
    """Drop the arguments that a subclass fixes itself."""
    return {key: value for key, value in arguments.items() if key in arguments_of(kind)}


def weights_for(module: nn.Module, checkpoint: dict[str, Any]) -> dict[str, Any]:
    """Return the checkpoint's weights, without those of a loss that the module lacks."""
    has_loss = isinstance(getattr(module, "criterion", None), nn.Module)
    return {
        key: its
        for key, its in checkpoint["state_dict"].items()
        if has_loss or not key.startswith("criterion.")
    }


def about_data(data: Any) -> dict[str, Any]:
    """Return what predicting needs to know of the graph that was trained on."""
    graph = data.known_graph
    return {
        "format": FORMAT,
        "features": graph.x.size(1),
        "classes": list(graph.class_names),
        "encoding": data.fitted_encoding(),
        "data": data_section(data),
        "known_graph": fingerprint_of(graph),
    } | examples_seen(graph)


def examples_seen(graph: Graph) -> dict[str, Any]:
    """Return the hashes by which `evaluate` knows a set's training and validation graphs, or a split of links."""
    if graph not in _seen:
        _seen[graph] = {}
        if isinstance(graph, GraphSet):
            _seen[graph]["seen"] = graph.digests(graph.graph_index[graph.train_mask | graph.val_mask])
        elif graph.kind == LINKS:
            _seen[graph]["seen"] = digest_of_tensors(graph.examples("val"))
    return _seen[graph]


def data_section(data: object) -> dict[str, Any]:
    """Describe a datamodule as a config would name it. Only its graph's hash can show that nothing was left out."""
    if not isinstance(data, LightningDataModule):
        return {"class_path": "GraphObject", "init_args": {"graph": f"Data{OPAQUE}"}}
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
