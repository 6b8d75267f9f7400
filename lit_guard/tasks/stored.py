"""What a task writes into a checkpoint, and how it is made again from one."""

import io
import warnings
from pathlib import Path
from typing import IO, Any, Self

import torch

from lit_guard._utils.class_lookup import find_class
from lit_guard._utils.descriptions import arguments_of_object, class_name, describe
from lit_guard._utils.isolation import isolate_state
from lit_guard.backbones.weights import load_weights
from lit_guard.data.graph import Graph
from lit_guard.tasks import checkpoints, restoring
from lit_guard.tasks.defended import DefendedModule


class StoredModule(DefendedModule):
    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self._own_arguments: dict[str, Any] = {}

    def settings(self) -> dict[str, Any]:
        """Return the constructor's arguments as they are now, in plain values."""
        return {}

    def remember_arguments(self, arguments: dict[str, Any]) -> None:
        """Keep a subclass's own arguments for the checkpoint. Those kept as attributes are found without this."""
        settings = self.settings()
        self._own_arguments = describe({name: its for name, its in arguments.items() if name not in settings})

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        own = describe(arguments_of_object(self) | dict(self.hparams)) | self._own_arguments
        task = {} if (name := class_name(type(self))) == "NodeClassifier" else {"class_path": name}
        checkpoint["hyper_parameters"] = task | restoring.arguments_taken(type(self), own | self.settings())
        about = {"inputs": self._inputs, "seed": self._seed, "scores": self.scores}
        checkpoint["lit_guard"] = (
            restoring.about_data(self._placed.data) | about | checkpoint.get("lit_guard", {})
        )

    def restore_seed(self, checkpoint: dict[str, Any]) -> None:
        """Prepare graphs as the checkpoint's run did. Before format 3, every run did so with seed 0."""
        self._seed = checkpoint.get("lit_guard", {}).get("seed", 0)

    def restore(self, checkpoint: dict[str, Any], graph: Graph) -> None:
        """Make the model for a graph, with the weights and the seed of a checkpoint that was read."""
        self.restore_seed(checkpoint)
        self.build(graph)
        load_weights(self, restoring.weights_for(self, checkpoint))

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """With no model yet, make one for a stand-in graph. The first real graph then gets the weights."""
        about = checkpoint.get("lit_guard", {"encoding": None})
        self.restore_seed(checkpoint)
        self.scores = dict(about.get("scores", {}))
        checkpoint["state_dict"] = restoring.weights_for(self, checkpoint)
        if hasattr(self, "model"):
            if self._trainer is not None and about.get("encoding") != self._restored.about.get("encoding"):
                self._restored = restoring.Restored({"encoding": about.get("encoding")})
                self._placed.data.use_encoding(about.get("encoding"))
            return
        self._restored = restoring.Restored(about, checkpoint["state_dict"])
        try:
            with isolate_state():
                self._make_model(self._restored.stand_in_graph())
            load_weights(self, checkpoint["state_dict"])
        except Exception:  # a defense may need its real graph, and then says for itself what is wrong
            self._modules.pop("model", None)
            checkpoint["state_dict"] = self.state_dict()

    @classmethod
    def load_from_checkpoint(
        cls, checkpoint_path: str | Path | IO[bytes], map_location: Any = None, *args: Any, **kwargs: Any
    ) -> Self:
        """As Lightning's, for a checkpoint of any release. Only tensors and plain values are read."""
        source = Path(checkpoint_path) if isinstance(checkpoint_path, str) else checkpoint_path
        checkpoint = checkpoints.read_checkpoint(source)
        stored = checkpoint["hyper_parameters"]
        name = stored.pop("class_path", "NodeClassifier")
        kind = cls if cls.__module__.split(".")[0] != "lit_guard" else find_class("model", name)
        arguments = restoring.stored_arguments(source, stored, kwargs)
        torch.save(checkpoint, checked := io.BytesIO())
        checked.seek(0)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The state dict in .* contains no parameters")
            return super(StoredModule, kind).load_from_checkpoint(checked, map_location, *args, **arguments)  # type: ignore[misc]
