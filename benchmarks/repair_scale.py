"""RepairGuard's and the audit's time and memory at arxiv's full size: python -m benchmarks.repair_scale"""

import argparse
import resource
import sys

import torch

from benchmarks.attacks import timed
from datamodules import Synthetic
from lit_guard.attacks import Random
from lit_guard.auditing.findings import audit
from lit_guard.defenses import RepairGuard
from lit_guard.defenses.repair.embedding import embed
from lit_guard.defenses.repair.judgement import NEIGHBOURS
from lit_guard.defenses.repair.neighbours import nearest_neighbours
from lit_guard.graph import Graph

SAMPLE = 500


def neighbour_quality(graph: Graph) -> str:
    """The neighbours found for the first nodes, against an exact search."""
    generator = torch.Generator().manual_seed(0)
    vectors = embed(graph.x, generator).main
    pairs = nearest_neighbours(vectors, NEIGHBOURS, generator)
    node, other = pairs[:, pairs[0] < SAMPLE]
    cosines = (vectors[:SAMPLE] @ vectors.T).fill_diagonal_(0)
    best, found = cosines.topk(NEIGHBOURS).values, cosines[node, other]
    recall = (found >= best[node, -1]).sum() / best.numel()
    return f"{recall:.0%} of the exact ones; mean cosine {found.mean():.3f} against {best.mean():.3f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, default=170_000)
    parser.add_argument("--edges", type=int, default=1_000_000, help="Before 20%% more are forged.")
    options = parser.parse_args()
    data = Synthetic(options.nodes, options.edges, features=128, classes=40, dense=True, attack=Random(0.2))
    graph = data.known_graph
    (wall, cpu), findings = timed(lambda: audit(graph))
    area = findings.roc_area(data.scenario.forged(findings.pairs))
    print(
        f"Audit of {graph.num_edges:,} edges: {wall:.0f} s ({cpu:.0f} s of CPU), ROC area {area:.3f}",
        flush=True,
    )
    (wall, cpu), repaired = timed(lambda: RepairGuard().prepare(graph))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(
        f"RepairGuard: {wall:.0f} s ({cpu:.0f} s of CPU), giving {repaired.num_edges:,} edges and "
        f"{int(repaired.train_mask.sum()):,} labels. The process peaked at {peak / 1e9:.1f} GB."
    )
    print(f"Nearest neighbours: {neighbour_quality(graph)}")


if __name__ == "__main__":
    main()
