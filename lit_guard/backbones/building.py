"""Builds a backbone from the way that a config names it."""

import inspect
from typing import Any

from torch import nn

from lit_guard._utils.class_lookup import find_class
from lit_guard.backbones.calling import make_callable
from lit_guard.backbones.weights import forget_graphs
from lit_guard.errors import LitGuardError, nearest


class BackboneRecipe:
    """A backbone's class and arguments, checked before the graph's sizes are known; or a model that came built."""

    def __init__(
        self, backbone: str | type[nn.Module] | nn.Module, dropout: float, arguments: dict[str, Any]
    ) -> None:
        self.built = backbone if isinstance(backbone, nn.Module) else None
        kind = type(backbone) if isinstance(backbone, nn.Module) else backbone
        self.kind = find_class("model.backbone", kind) if isinstance(kind, str) else kind
        if not (inspect.isclass(self.kind) and issubclass(self.kind, nn.Module)):
            raise LitGuardError(
                f"model.backbone is a {type(backbone).__name__}, but must be a name, a model's class or a model."
            )
        takes_dropout = "dropout" in inspect.signature(self.kind).parameters
        self.arguments = ({"dropout": dropout} if takes_dropout else {}) | arguments

    def build(self, in_channels: int, out_channels: int) -> nn.Module:
        """Return a backbone that takes `x` and `edge_index`, and remembers no graph."""
        return make_callable(self.construct(in_channels, out_channels))

    def construct(self, in_channels: int, out_channels: int, **offered: Any) -> nn.Module:
        """Return the backbone with its own `forward`. It gets those of the `offered` arguments that it names."""
        if self.built is not None:
            for name, wanted in (("in_channels", in_channels), ("out_channels", out_channels)):
                if isinstance(size := getattr(self.built, name, None), int) and 0 < size != wanted:
                    raise LitGuardError(
                        f"model.backbone: this {self.kind.__name__} has {name}={size}, but the graph needs "
                        f"{wanted}. Build it for this graph, or give its class."
                    )
            return forget_graphs(self.built)
        named = inspect.signature(self.kind).parameters
        arguments = {name: value for name, value in offered.items() if name in named} | self.arguments
        try:
            return forget_graphs(self.kind(in_channels=in_channels, out_channels=out_channels, **arguments))
        except (TypeError, ValueError, AssertionError) as error:
            cause = f"cannot build {self.kind.__name__}: {error}"
            raise LitGuardError(f"model.backbone: {cause}. {self._advice(str(error))}") from None

    def _advice(self, complaint: str) -> str:
        unknown = [name for name in self.arguments if f"keyword argument '{name}'" in complaint]
        if not unknown or unknown[0] in ("hidden_channels", "num_layers"):
            return (
                "It is given in_channels, hidden_channels, num_layers, out_channels and model.backbone_args."
            )
        constructors = [vars(kind)["__init__"] for kind in self.kind.__mro__ if "__init__" in vars(kind)]
        known = {name for constructor in constructors for name in inspect.signature(constructor).parameters}
        # PyG's models pass heads and aggr on to their layers, so no signature names them.
        return nearest(
            unknown[0], (known | {"heads", "aggr"}) - {"self", "args", "kwargs", "options", *unknown}
        )
