"""Time and peak memory of loading a large graph from CSV: `python -m benchmarks.loading`."""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd


def write_tables(folder: Path, nodes: int, edges: int, features: int) -> None:
    """Random edges among text ids, which is the slowest case for looking ids up."""
    rng = np.random.default_rng(0)
    ids = np.array([f"user-{node:07}" for node in range(nodes)], dtype=object)
    table = pd.DataFrame(rng.standard_normal((nodes, features)).round(4)).add_prefix("f")
    table.insert(0, "label", rng.choice(list("abcde"), nodes))
    table.insert(0, "id", ids)
    table.to_csv(folder / "nodes.csv", index=False)
    source, target = ids[rng.integers(nodes, size=(2, edges))]
    pd.DataFrame({"source": source, "target": target}).to_csv(folder / "edges.csv", index=False)


def measure(folder: Path) -> str:
    from datamodules import GraphFiles

    wall, cpu = time.perf_counter(), time.process_time()
    GraphFiles(str(folder)).clean()
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    # The peak is in bytes on macOS, and in KB elsewhere.
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    parsing = time.process_time()
    for name in ("nodes.csv", "edges.csv"):
        pd.read_csv(folder / name)
    parsing = time.process_time() - parsing
    return (
        f"GraphFiles: {wall:.1f} s ({cpu:.1f} s of CPU), peak memory {peak / 1e9:.2f} GB with the imports; "
        f"{cpu / parsing:.1f} times the CPU that pandas.read_csv takes only to parse the two files"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, default=500_000)
    parser.add_argument("--edges", type=int, default=5_000_000)
    parser.add_argument("--features", type=int, default=16)
    sizes = parser.parse_args()
    # Each step has a process of its own, so that the peak memory is the loading's alone.
    spawn = multiprocessing.get_context("spawn")
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool,
    ):
        pool.submit(write_tables, Path(folder), sizes.nodes, sizes.edges, sizes.features).result()
        print(pool.submit(measure, Path(folder)).result())


if __name__ == "__main__":
    main()
