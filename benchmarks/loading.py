"""CPU time and peak memory of loading a large export, from CSV and Parquet: `python -m benchmarks.loading`."""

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

FORMATS = ("csv", "parquet")


def mixed_columns(rng: np.random.Generator, rows: int) -> dict[str, object]:
    """Twenty columns: numbers of many scales, some with gaps, yes/no, categories, dates and text."""

    def with_gaps(values: np.ndarray) -> np.ndarray:
        return np.where(rng.random(rows) < 0.05, np.nan, values)

    def categories(prefix: str, count: int) -> np.ndarray:
        return np.array([f"{prefix}{number}" for number in range(count)], dtype=object)[
            rng.integers(count, size=rows)
        ]

    return {
        **{f"score_{n}": rng.standard_normal(rows).round(4) for n in range(5)},
        **{f"balance_{n}": with_gaps(rng.lognormal(8, 2, rows).round(2)) for n in range(3)},
        **{f"count_{n}": rng.poisson(10.0**n / 5, rows) for n in range(3)},
        "age": with_gaps(rng.integers(18, 90, rows)),
        "verified": rng.random(rows) < 0.9,
        "newsletter": np.array(["no", "yes"], dtype=object)[rng.integers(2, size=rows)],
        "plan": categories("plan-", 4),
        "country": categories("C", 25),
        "city": categories("city-", 2000),
        "signup": np.datetime64("2015-01-01") + rng.integers(3650, size=rows),
        "last_login": np.datetime64("2024-01-01T00:00:00") + rng.integers(3 * 10**7, size=rows),
        "email": [f"person{number}@example.com" for number in rng.permutation(rows)],
    }


def write_tables(folder: Path, nodes: int, edges: int) -> None:
    """Random edges among text ids, which is the slowest case for looking ids up."""
    rng = np.random.default_rng(0)
    ids = np.array([f"ACC-{node:07}" for node in rng.permutation(nodes)], dtype=object)
    accounts = pd.DataFrame(
        {"account_id": ids, **mixed_columns(rng, nodes), "is_fraud": rng.random(nodes) < 0.05}
    )
    sender, receiver = ids[rng.integers(nodes, size=(2, edges))]
    transfers = pd.DataFrame(
        {"from_account": sender, "to_account": receiver, "amount": rng.integers(999, size=edges)}
    )
    for suffix in FORMATS:
        (folder / suffix).mkdir()
        for name, table in (("accounts", accounts), ("transfers", transfers)):
            getattr(table, f"to_{suffix}")(folder / suffix / f"{name}.{suffix}", index=False)


def measure(folder: Path) -> tuple[float, float, str]:
    """Seconds of CPU, GB at the peak with the imports, and the graph's hash."""
    from datamodules import GraphFiles
    from lit_guard._utils.console import silence

    start = time.process_time()
    with silence():
        graph = GraphFiles(str(folder)).clean()
    seconds = time.process_time() - start
    # The peak is in bytes on macOS, and in KB elsewhere.
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return seconds, peak / 1e9, graph.fingerprint()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, default=1_000_000)
    parser.add_argument("--edges", type=int, default=5_000_000)
    parser.add_argument("--runs", type=int, default=1)
    options = parser.parse_args()
    print("| Format | Nodes | Edges | CPU, s | Peak, GB | Times the tenth |\n|---|---|---|---|---|---|")
    # Each step has a process of its own, so that the peak memory is the loading's alone.
    spawn = multiprocessing.get_context("spawn")
    before: dict[str, float] = {}
    for nodes, edges in ((options.nodes // 10, options.edges // 10), (options.nodes, options.edges)):
        with (
            tempfile.TemporaryDirectory() as folder,
            ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool,
        ):
            pool.submit(write_tables, Path(folder), nodes, edges).result()
            hashes = set()
            for suffix in FORMATS:
                seconds, peaks, its = zip(
                    *pool.map(measure, [Path(folder) / suffix] * options.runs), strict=True
                )
                hashes |= set(its)
                mean = float(np.mean(seconds))
                spread = f" ± {np.std(seconds):.1f}" if options.runs > 1 else ""
                ratio = f"{mean / before[suffix]:.1f}" if suffix in before else ""
                before[suffix] = mean
                print(
                    f"| {suffix} | {nodes:,} | {edges:,} | {mean:.1f}{spread} | {max(peaks):.2f} | {ratio} |",
                    flush=True,
                )
            if len(hashes) > 1:
                sys.exit("The formats gave different graphs.")


if __name__ == "__main__":
    main()
