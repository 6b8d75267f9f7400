"""Runs a lit-guard command in a process of its own, and measures it."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple


class Usage(NamedTuple):
    wall: float
    cpu: float
    peak_gb: float


def run_command(
    arguments: list[str], checkout: Path | None = None, variables: dict[str, str] | None = None
) -> Usage:
    """Python finds the package of a `checkout` first, since the command runs in it."""
    with tempfile.TemporaryFile("w+") as log:
        started = time.perf_counter()
        command, environment = [sys.executable, "-m", "lit_guard", *arguments], os.environ | (variables or {})
        process = subprocess.Popen(command, cwd=checkout, env=environment, stdout=log, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            log.seek(0)
            raise SystemExit(log.read())
    unit = 1 if sys.platform == "darwin" else 1024
    return Usage(time.perf_counter() - started, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * unit / 1e9)
