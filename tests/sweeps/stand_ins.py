"""A cell's work that needs no torch, so that worker processes start at once."""

import os
import signal
from pathlib import Path

from lit_guard.errors import LitGuardError


def act(config):
    if config["does"] == "die":
        os.kill(os.getpid(), signal.SIGKILL)
    if config["does"] == "refuse":
        raise LitGuardError("bad input")
    if config["does"] == "raise":
        raise KeyError("a fault")
    Path(config["out"]).write_text(f"{os.getpid()} {os.environ.get('CUDA_VISIBLE_DEVICES')}")
