"""Runs a lit-guard command in a process of its own, and measures it."""

import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple


class Usage(NamedTuple):
    wall: float
    cpu: float
    #: The largest process's resident memory. A memory-mapped page counts in full once it has been read.
    peak_gb: float
    #: That of all the command's processes, where a page that they share counts once. Linux only, and on request.
    total_gb: float = 0.0


def run_command(
    arguments: list[str],
    checkout: Path | None = None,
    variables: dict[str, str] | None = None,
    total: bool = False,
    program: tuple[str, ...] = ("-m", "lit_guard"),
) -> Usage:
    """Python finds the package of a `checkout` first, since the command runs in it."""
    with tempfile.TemporaryFile("w+") as log:
        started = time.perf_counter()
        command, environment = [sys.executable, *program, *arguments], os.environ | (variables or {})
        process = subprocess.Popen(command, cwd=checkout, env=environment, stdout=log, stderr=log)
        most = 0
        while not (ended := os.wait4(process.pid, os.WNOHANG if total else 0))[0]:
            most = max(most, _proportional_kb(process.pid))
            time.sleep(0.5)
        _, status, usage = ended
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            log.seek(0)
            raise SystemExit(log.read())
    unit = 1 if sys.platform == "darwin" else 1024
    cpu = usage.ru_utime + usage.ru_stime
    return Usage(time.perf_counter() - started, cpu, usage.ru_maxrss * unit / 1e9, most * 1024 / 1e9)


def _proportional_kb(pid: int) -> int:
    """Return the proportional set size of a process and its descendants."""
    try:
        own = re.findall(r"^Pss: +(\d+)", Path(f"/proc/{pid}/smaps_rollup").read_text(), re.MULTILINE)
        children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    except OSError:  # it has just ended
        return 0
    return sum(map(int, own)) + sum(_proportional_kb(int(child)) for child in children)
