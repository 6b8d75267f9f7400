"""Builds a backbone from the way that a config names it."""

import inspect
from typing import Any

from torch import nn

from lit_guard import backbones
from lit_guard.errors import LitGuardError, nearest
from lit_guard.naming import find_class


class BackboneRecipe:
    """A backbone's class and arguments, checked before the graph's sizes are known."""

    def __init__(self, backbone: str | type[nn.Module], dropout: float, arguments: dict[str, Any]) -> None:
        self.kind = (
            find_class("model.backbone", backbone, [backbones], nn.Module)
            if isinstance(backbone, str)
            else backbone
        )
        takes_dropout = "dropout" in inspect.signature(self.kind).parameters
        self.arguments = ({"dropout": dropout} if takes_dropout else {}) | arguments

    def build(self, in_channels: int, out_channels: int) -> nn.Module:
        try:
            return self.kind(in_channels=in_channels, out_channels=out_channels, **self.arguments)
        except (TypeError, ValueError, AssertionError) as error:
            unknown = [name for name in self.arguments if f"keyword argument '{name}'" in str(error)]
            known = {
                name for kind in self.kind.__mro__ for name in inspect.signature(kind.__init__).parameters
            }
            fix = (
                "It is given in_channels, hidden_channels, num_layers, out_channels and model.backbone_args."
            )
            if unknown and unknown[0] not in ("hidden_channels", "num_layers"):
                fix = nearest(
                    unknown[0], (known | {"heads", "aggr"}) - {"self", "args", "kwargs", "options", *unknown}
                )
            raise LitGuardError(
                f"model.backbone: cannot build {self.kind.__name__}: {error}. {fix}"
            ) from None
