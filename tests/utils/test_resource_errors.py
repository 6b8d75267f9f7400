"""A full disk or too little memory ends in one line, and loses no finished run."""

import json
import resource
from contextlib import contextmanager

import numpy as np
import pytest
import torch
from lightning import Callback

from lit_guard._utils.resource_errors import explain_resource_error
from lit_guard.cli import main
from tests.quick import QUICK


class Shortage(Callback):
    """Acts once, when the second run starts."""

    pending = None

    def on_train_start(self, trainer, _):
        if Shortage.pending and torch.initial_seed() == 1:
            act, Shortage.pending = Shortage.pending, None
            act()


@contextmanager
def restored(kind):
    before = resource.getrlimit(kind)
    try:
        yield lambda limit: resource.setrlimit(kind, (limit, before[1]))
    finally:
        resource.setrlimit(kind, before)


@pytest.mark.parametrize("kind", ["disk", "torch", "numpy"])
def test_the_second_run_lacks_room_and_is_resumed(kind, train, tmp_path, capsys):
    options = ["--runs=2", f"--trainer.callbacks+={__name__}.Shortage", f"--out={tmp_path}/run"]
    with restored(resource.RLIMIT_FSIZE) as limit:
        Shortage.pending = {
            "disk": lambda: limit(40_000),
            "torch": lambda: torch.empty(2**58, dtype=torch.uint8),
            "numpy": lambda: np.empty(2**58, dtype=np.uint8),
        }[kind]
        assert main(["train", *QUICK, "--model.defense=null", *options]) == 2
    last = capsys.readouterr().err.splitlines()[-1]
    assert ("seed1.ckpt: File too large. Free" if kind == "disk" else "iB more was needed") in last
    assert json.loads((tmp_path / "run/result.json").read_text())["seeds"] == [0]
    assert not list(tmp_path.rglob(".partial*"))
    resumed = train("--model.defense=null", *options, out=tmp_path / "run")
    assert resumed["metrics"] == train("--model.defense=null", "--runs=2")["metrics"]


def test_other_errors_are_no_shortage_even_in_a_circle():
    first, second = RuntimeError("shapes differ"), ValueError("out of memory is a fine class name")
    first.__cause__, second.__context__ = second, first
    assert explain_resource_error(first) is None
    assert "GPU memory (2.00 GiB" in explain_resource_error(
        torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB")
    )
