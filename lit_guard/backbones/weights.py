"""Moves trained weights from one model to another."""

from typing import Any

from torch import nn

from lit_guard._utils.resource_errors import explain_resource_error
from lit_guard.errors import LitGuardError


def load_weights(module: nn.Module, weights: dict[str, Any], assign: bool = False) -> None:
    try:
        module.load_state_dict(weights, assign=assign)
    except RuntimeError as error:
        if explain_resource_error(error):
            raise
        raise LitGuardError(
            "The checkpoint's weights do not fit this model. Leave the model's options as they were in training."
        ) from None


def with_weights_of(trained: nn.Module, other: nn.Module) -> nn.Module:
    """`other`, which a defense made for another graph, ready to evaluate with what `trained` has learned."""
    try:
        load_weights(other, trained.state_dict())
    except LitGuardError:
        raise LitGuardError(
            "model.defense: the trained weights do not fit the model for the changed graph, so this model cannot "
            "be tested under evasion or in the inductive setting. Its sizes must not depend on the nodes or edges."
        ) from None
    return other.eval()


def forget_graphs(backbone: nn.Module) -> nn.Module:
    """Turn off the layers' caches. With `cached=True`, PyG's answer for the first graph that they ever saw."""
    for layer in backbone.modules():
        vars(layer).update(without_cache(layer))
    return backbone


def without_cache(layer: nn.Module) -> dict[str, Any]:
    """Return the attributes that turn off a layer's cache, if it has one."""
    if getattr(layer, "cached", None) is not True:
        return {}
    return {name: None for name in vars(layer) if name.startswith("_cached")} | {"cached": False}
