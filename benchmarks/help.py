"""The time of each help page, as a share of the time of `import torch`: python -m benchmarks.help"""

import resource
import subprocess
import sys

from benchmarks.epochs import spread

COMMANDS = ("train", "predict", "attack", "sweep", "benchmark", "report", "explain", "audit", "demo")
ROUNDS = 3


def measured(*arguments: str) -> tuple[float, int]:
    """The CPU seconds of a fresh Python, and the lines that it printed."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    done = subprocess.run([sys.executable, *arguments], capture_output=True, check=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before, done.stdout.count(b"\n")


def main() -> None:
    torch_seconds = [measured("-c", "import torch")[0] for _ in range(ROUNDS)]
    print("| Command | Lines | Share of `import torch` |\n|---|---|---|")
    for command in COMMANDS:
        pages = [measured("-m", "lit_guard", command, "--help") for _ in range(ROUNDS)]
        shares = [seconds / whole for (seconds, _), whole in zip(pages, torch_seconds, strict=True)]
        print(f"| {command} | {pages[0][1]} | {spread(shares)} |")


if __name__ == "__main__":
    main()
