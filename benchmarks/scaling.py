"""Time and peak memory of whole commands on generated graphs with 10 edges a node.

python -m benchmarks.scaling [--edges 1000000 10000000] [--jobs train predict audit two open] [--words | --csv]
                             [--key=value ...]

`train` converts the files, trains a guarded GraphSAGE for one epoch with NeighborSampler, validates and tests.
`two` compares the memory of one training process and of two. --words makes the features 50,000 sparse words.
`open` only loads the graph: the first time converts it, and the next maps that. --csv writes it as two tables with
text ids and 8 features. Any other option goes to `train`.
"""

import argparse
import os
import tempfile
from pathlib import Path

from benchmarks.large_graphs import rewrite_as_tables, write_graph
from benchmarks.processes import run_command
from lit_guard.experiment.results import read_result

TRAIN = ["--model.backbone=GraphSAGE", "--model.sampler=NeighborSampler", "--runs=1", "--wandb.mode=disabled"]
TRAIN += ["--trainer.max_epochs=1", "--trainer.min_epochs=0"]
OPEN = "import sys, datamodules; datamodules.GraphFiles(sys.argv[1]).clean()"


def measure(folder: Path, job: str, overrides: list[str]) -> str:
    data = ["--data=GraphFiles", f"--data.path={folder / 'graph'}"]
    train = ["train", *data, *TRAIN, *overrides]
    if job == "two":
        one, two = (
            run_command(
                [*train, f"--trainer.devices={count}", f"--out={folder}/{count}"], total=True
            ).total_gb
            for count in (1, 2)
        )
        return f"| {one:.2f} and {two:.2f} | +{two / one - 1:.0%}"
    if job == "open":
        usage = run_command([str(folder / "graph")], program=("-c", OPEN))
        return f"{usage.cpu:.0f} | {usage.peak_gb:.2f} | "
    commands = {
        "train": [*train, f"--out={folder}/run"],
        "predict": ["predict", f"{folder}/run/checkpoints/seed0.ckpt", f"--out={folder}/classes.csv"],
        "audit": ["audit", *data, f"--out={folder}/audit"],
    }
    usage, note = run_command(commands[job]), ""
    if job == "train":
        result = read_result(folder / "run" / "result.json")
        note = f"{result['graph']['edges']:,} edges, test accuracy {result['metrics']['test/accuracy']['mean']:.3f}"
    return f"{usage.cpu:.0f} | {usage.peak_gb:.2f} | {note}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--edges", type=int, nargs="+", default=[1_000_000, 10_000_000])
    parser.add_argument(
        "--jobs",
        nargs="+",
        choices=["train", "predict", "audit", "two", "open"],
        default=["train", "predict"],
    )
    form = parser.add_mutually_exclusive_group()
    form.add_argument("--words", action="store_true")
    form.add_argument("--csv", action="store_true")
    options, overrides = parser.parse_known_args()
    print("| Edges | Job | CPU s | GB | |\n" + "|---" * 5 + "|")
    for edges in options.edges:
        with tempfile.TemporaryDirectory() as name:
            os.environ.update(OMP_NUM_THREADS="1", LIT_GUARD_CACHE=f"{name}/cache")
            (graph := Path(name, "graph")).mkdir()
            write_graph(graph, edges, *((50_000, 50) if options.words else (64,)))
            if options.csv:
                rewrite_as_tables(graph)
            for job in options.jobs:
                print(f"| {edges:,} | {job} | {measure(Path(name), job, overrides)} |", flush=True)


if __name__ == "__main__":
    main()
