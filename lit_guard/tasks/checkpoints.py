"""Reads checkpoints of every format, as tensors and plain values only."""

import warnings
from pathlib import Path
from typing import IO, Any

import torch

from lit_guard._utils.files import require_format
from lit_guard._utils.resource_errors import explain_resource_error
from lit_guard.errors import LitGuardError

#: Format 2 added `hyper_parameters`, and the encoding of the graph's columns. Format 3 added the task's
#: class, the optimizer, the loss and the run's seed, and dropped the parameter that stood in where none was trained.
FORMAT = 3


def read_checkpoint(source: Path | IO[bytes], map_location: Any = "cpu") -> dict[str, Any]:
    """A file that holds any other object is refused. An earlier format gets the keys of today's."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            checkpoint = torch.load(source, map_location=map_location, weights_only=True)
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise LitGuardError(
            f"{source}: {error.strerror}. Name a .ckpt file in a run's checkpoints folder."
        ) from None
    except Exception as error:  # torch raises many kinds for a damaged file
        if explain_resource_error(error):
            raise
        checkpoint = None
    if not isinstance(checkpoint, dict) or "state_dict" not in checkpoint:
        raise LitGuardError(
            f"{source}: damaged, or not a lit-guard checkpoint (one holds tensors and plain values only). "
            "Use another checkpoint, or delete it to train that run again."
        )
    # In format 1, a Trainer of the user's own stored the weights and nothing about them.
    about = checkpoint.setdefault("lit_guard", {"format": 1})
    require_format(source, about, FORMAT)
    if about["format"] == 1:
        about["encoding"] = None
        checkpoint.setdefault("hyper_parameters", about.get("config", {}).get("model", {}))
    for weights in (checkpoint["state_dict"], checkpoint.get("best_epoch", {}).get("latest", {})):
        weights.pop("idle", None)
    return checkpoint
