import json
import os
from itertools import count
from pathlib import Path

import pytest
import torch
from hypothesis import settings

from lit_guard.cli import main
from tests.quick import QUICK

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")

# The tests run in several processes; threads on top of those only wait for one another.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)
# Ray reads this on import, which any test may cause. It keeps Ray on loopback, with no search for a public address.
os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"


@pytest.fixture(autouse=True, scope="session")
def private_folders(tmp_path_factory):
    """Keep the tests out of the user's cache and W&B account."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("LIT_GUARD_CACHE", str(tmp_path_factory.mktemp("cache")))
        patch.setenv("WANDB_MODE", "disabled")
        patch.setenv("WANDB_ERROR_REPORTING", "false")
        yield


@pytest.fixture(scope="session")
def real_data():
    """The folder of real graphs."""
    folder = os.environ.get("LIT_GUARD_DATA")
    if not folder or not (Path(folder) / "cora" / "cora.npz").exists():
        pytest.skip("needs the real graphs: set LIT_GUARD_DATA to their folder")
    return Path(folder)


@pytest.fixture
def train(tmp_path):
    """Runs `lit-guard train` briefly on a small poisoned graph, and returns the result."""
    numbers = count()

    def run(*options, out=None):
        out = out or tmp_path / f"run{next(numbers)}"
        assert main(["train", *QUICK, f"--out={out}", *options]) == 0
        return json.loads((out / "result.json").read_text())

    return run
