"""The defenses' and the audit's time and memory at arxiv's full size: python -m benchmarks.repair_scale"""

import argparse
import resource
import sys
from dataclasses import replace

import torch

from benchmarks.attacks import timed
from datamodules import Synthetic
from lit_guard.attacks import Random
from lit_guard.auditing.findings import audit
from lit_guard.data.graph import Graph
from lit_guard.defenses import AnchorGuard, RepairGuard
from lit_guard.defenses.repair.embedding import embed
from lit_guard.defenses.repair.neighbours import nearest_neighbours
from lit_guard.defenses.repair.suspicion import NEIGHBOURS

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


def peak() -> str:
    size = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return f"The process has peaked at {size / 1e9:.1f} GB."


def anew(graph: Graph) -> Graph:
    """The defenses remember what they derive from features, which would flatter the later ones."""
    return replace(graph, x=graph.x.clone())


def anchor_guard(graph: Graph, truth: Graph) -> None:
    def classify(defense: AnchorGuard) -> float:
        model = defense.wrap(torch.nn.Identity(), graph)
        defense.radii(model, graph)
        right = model(graph.x, graph.edge_index).argmax(1) == truth.y
        return float(right[truth.test_mask].float().mean())

    (wall, cpu), accuracy = timed(lambda: classify(AnchorGuard()))
    print(f"AnchorGuard: {wall:.0f} s ({cpu:.0f} s of CPU), test accuracy {accuracy:.3f}. {peak()}")
    (wall, cpu), _ = timed(lambda: classify(AnchorGuard(certified=True)))
    print(f"Certificates on the same anchor: {wall:.0f} s ({cpu:.0f} s of CPU)", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, default=170_000)
    parser.add_argument("--edges", type=int, default=1_000_000, help="Before 20%% more are forged.")
    parser.add_argument("--defenses_only", action="store_true")
    options = parser.parse_args()
    data = Synthetic(options.nodes, options.edges, features=128, classes=40, dense=True, attack=Random(0.2))
    graph = data.known_graph
    anchor_guard(anew(graph), data.clean())
    (wall, cpu), repaired = timed(lambda: RepairGuard().prepare(anew(graph)))
    print(
        f"RepairGuard: {wall:.0f} s ({cpu:.0f} s of CPU), giving {repaired.num_edges:,} edges and "
        f"{int(repaired.train_mask.sum()):,} labels. {peak()}"
    )
    if options.defenses_only:
        return
    (wall, cpu), findings = timed(lambda: audit(anew(graph)))
    area = findings.roc_auc(data.scenario.forged(findings.pairs))
    print(f"Audit of {graph.num_edges:,} edges: {wall:.0f} s ({cpu:.0f} s of CPU), ROC AUC {area:.3f}")
    print(f"Nearest neighbours: {neighbour_quality(graph)}")


if __name__ == "__main__":
    main()
