"""The package, installed outside the checkout."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from lit_guard import __version__

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parent.parent
PIP = [sys.executable, "-m", "pip", "--quiet"]
ALONE = ["--no-deps", "--no-build-isolation", "--no-index"]


def run(command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_trains_from_a_shipped_config(source, tmp_path):
    if source == "wheel":
        run([*PIP, "wheel", *ALONE, "--wheel-dir", tmp_path, ROOT])
        (package,) = tmp_path.glob("*.whl")
    elif (ROOT / ".git").exists() and shutil.which("git"):
        package = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("this copy is no git checkout")
    site = tmp_path / "site"
    run([*PIP, "install", *ALONE, "--target", site, package])
    # Only the installed copy has this name, so the run cannot have found the checkout's configs.
    (site / "lit_guard/configs/gin_mettack.yaml").rename(site / "lit_guard/configs/installed.yaml")
    small = ["--data=Synthetic", "--data.attack=DICE", "--runs=1", "--trainer.max_epochs=3"]
    command = [sys.executable, site / "bin/lit-guard", "train", "--config", "installed.yaml", *small]
    done = run(command, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(site)})
    assert "GIN with GNNGuard" in done.stdout
    assert "warn" not in done.stderr.lower()
    assert (site / f"lit_guard-{__version__}.dist-info").exists()
    assert (site / "datamodules/cora.py").exists()
    assert len(list(tmp_path.glob("runs/*/result.json"))) == 1
