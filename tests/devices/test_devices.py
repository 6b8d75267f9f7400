import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.devices import pretend_cuda


@pytest.mark.slow
@pytest.mark.parametrize("file", ["checks.py", "structured_checks.py"])
def test_every_backbone_defense_and_command_on_a_gpu(tmp_path, file):
    if not torch.cuda.is_available() and (obstacle := pretend_cuda.obstacle()):
        pytest.skip(f"there is no GPU, and {obstacle}")
    checks = Path(__file__).with_name(file)
    options = ["-q", "--tb=short", "--show-capture=no", "-p", "no:cacheprovider", f"--basetemp={tmp_path}"]
    done = subprocess.run([sys.executable, "-m", "pytest", checks, *options], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-20_000:] + done.stderr[-2000:]
    assert " passed" in done.stdout.splitlines()[-1]
