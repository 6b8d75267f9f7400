"""Mettack's time and peak memory on a large generated graph: python -m benchmarks.attacks_at_scale"""

import argparse
import resource
import sys

from benchmarks.attacks import timed
from datamodules import Synthetic
from lit_guard.attacks import Mettack


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, default=30_000)
    parser.add_argument("--flips", type=int, default=100)
    options = parser.parse_args()
    graph = Synthetic(nodes=options.nodes).clean()
    known = graph.with_labels_of(graph.train_mask)
    (wall, cpu), flips = timed(lambda: Mettack(num_flips=options.flips).flips(known, 0))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(
        f"{flips.pairs.size(1):,} flips in {flips.notes['steps']:,} steps: {wall:.0f} s ({cpu:.0f} s of CPU). "
        f"The process peaked at {peak / 1e9:.2f} GB."
    )


if __name__ == "__main__":
    main()
