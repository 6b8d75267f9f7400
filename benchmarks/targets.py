"""The CPU time of a targeted experiment here, over that in another checkout, such as one of commit 825f06b.

python -m benchmarks.targets OTHER_CHECKOUT [--rounds 1]
"""

import argparse
import tempfile
from pathlib import Path

from benchmarks.epochs import spread
from benchmarks.processes import run_command
from lit_guard.experiment.results import read_result


def measured(checkout: Path) -> tuple[float, float]:
    """The whole command's CPU seconds, with an empty cache of attacks, and its accuracy on the targets."""
    with tempfile.TemporaryDirectory() as folder:
        arguments = [
            "train",
            "--config=cora_nettack_direct.yaml",
            "--wandb.mode=disabled",
            f"--out={folder}/run",
        ]
        usage = run_command(arguments, checkout, {"LIT_GUARD_CACHE": f"{folder}/cache"})
        return usage.cpu, read_result(Path(folder, "run", "result.json"))["metrics"]["target/accuracy"][
            "mean"
        ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path)
    parser.add_argument("--rounds", type=int, default=1)
    options = parser.parse_args()
    if not (options.other / "lit_guard").is_dir():
        parser.error(f"{options.other} is no checkout of lit-guard. Make one with git worktree add.")
    rounds = [
        (measured(Path(__file__).parent.parent), measured(options.other)) for _ in range(options.rounds)
    ]
    for name, runs in zip(("Here", "There"), zip(*rounds, strict=True), strict=True):
        print(f"{name}: {spread([cpu for cpu, _ in runs], 1)} s of CPU, target accuracy {runs[0][1]:.3f}")
    print(f"Ratio: {spread([here[0] / there[0] for here, there in rounds])}")


if __name__ == "__main__":
    main()
