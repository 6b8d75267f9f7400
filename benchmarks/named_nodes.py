"""Scoring 10 named nodes of a loaded graph, against a full pass: python -m benchmarks.named_nodes [--nodes N]"""

import argparse
import os
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import torch

from benchmarks.epochs import spread
from benchmarks.large_graphs import EDGES_A_NODE, write_graph
from datamodules import GraphFiles
from lit_guard import NodeClassifier
from lit_guard.data.graph import Batch, Graph
from lit_guard.data.sampling import NeighborSampler


def score(module: NodeClassifier, graph: Graph, nodes: torch.Tensor) -> tuple[torch.Tensor, float]:
    batch, started = Batch(graph, nodes, graph.y[nodes]), time.process_time()
    return module.predict_step(batch), time.process_time() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, default=1_000_000)
    parser.add_argument("--rounds", type=int, default=10)
    options = parser.parse_args()
    torch.set_num_threads(1)
    torch.manual_seed(0)
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryDirectory() as cache:
        os.environ["LIT_GUARD_CACHE"] = cache
        write_graph(Path(folder), options.nodes * EDGES_A_NODE)
        graph, module = GraphFiles(folder).known_graph, NodeClassifier("GraphSAGE", sampler=NeighborSampler())
        module.build(graph)
        named = torch.randint(graph.num_nodes, (options.rounds, 10))
        # A copy of the graph has nothing cached, and the full pass comes last.
        few = [score(module.eval(), replace(graph), nodes) for nodes in named]
        every, full = score(module, replace(graph), torch.arange(graph.num_nodes))
    difference = (torch.stack([its for its, _ in few]) - every[named]).abs().max()
    print(f"A full pass: {full:.2f} s. Ten nodes: {spread([1000 * seconds for _, seconds in few], 1)} ms")
    print(f"Ratio: {spread([seconds / full for _, seconds in few], 4)}. Largest difference: {difference:.1e}")


if __name__ == "__main__":
    main()
