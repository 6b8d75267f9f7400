"""NettackInfluence beside a node that links to a quarter of the graph: python -m benchmarks.hub [--nodes 1000 8000]"""

import argparse
import time

import numpy as np
import torch

from datamodules import Synthetic
from lit_guard._utils.console import silence
from lit_guard.attacks import NettackInfluence
from lit_guard.attacks.common.adjacency import adjacency_of
from lit_guard.attacks.targeted import nettack
from lit_guard.attacks.targeted.target_margins import TargetMargins
from lit_guard.data.graph import Graph


def graph_with_hub(nodes: int) -> tuple[Graph, int]:
    """Return a graph whose node 0 is the hub, and a test node with no other neighbour."""
    graph = Synthetic(nodes=nodes, features=100).load("")
    target = int(graph.test_mask.nonzero()[-1])
    graph = graph.with_edges(((graph.edge_index != 0) & (graph.edge_index != target)).all(0))
    others = torch.cat([torch.arange(1, nodes // 4), torch.tensor([target])])
    return graph.flipped(torch.stack([torch.zeros_like(others), others])), target


def attack(graph: Graph, target: int) -> tuple[int, float, float]:
    """Return the flips, the CPU seconds without the surrogate's training, and its margin on the poisoned graph."""
    attacker = NettackInfluence(num_flips=0)
    attacker.flips(graph, target, 0)
    attacker.num_flips, started = None, time.process_time()
    flips = attacker.flips(graph, target, 0)
    seconds = time.process_time() - started
    values = (
        (graph.x @ attacker.surrogate_weights(graph.with_labels_of(graph.train_mask), 0)).double().numpy()
    )
    poisoned = adjacency_of(flips.applied_to(graph), np.float64)
    return (
        flips.pairs.size(1),
        seconds,
        TargetMargins(poisoned, values, target, int(graph.y[target]), False).current,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, nargs="+", default=[1000, 4000, 8000, 16000])
    parser.add_argument("--exact", action="store_true", help="score after every flip, for comparison")
    options = parser.parse_args()
    if options.exact:
        nettack.MAX_SCORINGS = 10**9
    print("| Nodes | Flips | CPU s | Margin |\n" + "|---" * 4 + "|")
    for nodes in options.nodes:
        with silence():
            print(
                "| {:,} | {:,} | {:.2f} | {:.4f} |".format(nodes, *attack(*graph_with_hub(nodes))), flush=True
            )


if __name__ == "__main__":
    main()
