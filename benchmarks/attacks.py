"""Mettack and NettackDirect beside DeepRobust's on Cora, in one run: python -m benchmarks.attacks"""

import argparse
import resource
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from datamodules import Cora, Synthetic
from lit_guard.attacks import Mettack, NettackDirect
from lit_guard.attacks.common.adjacency import adjacency_of, features_of
from lit_guard.attacks.common.surrogate import fork_seed, held_out_nodes, training_nodes
from lit_guard.attacks.deeprobust.adapters import deeprobust_surrogate, scipy_inputs
from lit_guard.attacks.deeprobust.loader import deeprobust_class, quiet_deeprobust
from lit_guard.attacks.structure.meta_gradient import MetaGradient, Objective
from lit_guard.data.graph import Graph


def timed(work: Callable[[], Any]) -> tuple[np.ndarray, Any]:
    """Wall and CPU seconds, and the result."""
    start = np.array([time.perf_counter(), time.process_time()])
    result = work()
    return np.array([time.perf_counter(), time.process_time()]) - start, result


def peak_gigabytes() -> float:
    return (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    )


def report(what: str, ours: np.ndarray, theirs: np.ndarray) -> None:
    for clock, our_seconds, their_seconds in zip(("wall", "CPU"), ours, theirs, strict=True):
        ratio = their_seconds / our_seconds
        print(
            f"{what}, {clock}: ours {our_seconds:.4f} s, DeepRobust {their_seconds:.2f} s, {ratio:.0f} times"
        )


@dataclass
class Step:
    """One step of DeepRobust's Metattack: what it started from, its meta-gradient and its flip."""

    graph: Graph
    objective: Objective
    weights: list[np.ndarray]
    gradient: np.ndarray
    flip: list[int]

    def ours(self) -> MetaGradient:
        return MetaGradient(self.objective, adjacency_of(self.graph), *self.weights)

    def relative_error(self) -> float:
        ours = self.ours().rows(np.arange(self.graph.num_nodes))
        np.fill_diagonal(ours, 0)
        return float(np.linalg.norm(ours - self.gradient) / np.linalg.norm(self.gradient))


def deeprobust_step(graph: Graph, surrogate: Any, lambda_: int = 0) -> Step:
    train, held_out = training_nodes(graph), held_out_nodes(graph)
    features, adjacency, labels = scipy_inputs(graph)
    attack = deeprobust_class("Metattack")(surrogate, graph.num_nodes, lambda_=lambda_)
    initialize, get_meta_grad = attack._initialize, attack.get_meta_grad
    seen: dict[str, Any] = {}

    def record_weights() -> None:
        initialize()
        seen["weights"] = [weight.detach().numpy().copy() for weight in attack.weights]

    def record_gradient(*arguments: Any) -> Any:
        seen["labels"], seen["gradients"] = arguments[-1].numpy(), get_meta_grad(*arguments)
        return seen["gradients"]

    attack._initialize, attack.get_meta_grad = record_weights, record_gradient
    with fork_seed(0), quiet_deeprobust():
        attack.attack(features, adjacency.toarray(), labels, train, held_out, 1, ll_constraint=False)
    objective = Objective(features_of(graph), seen["labels"], train, train if lambda_ else held_out, False)
    flip = attack.adj_changes.nonzero()[0].tolist()
    return Step(graph, objective, seen["weights"], seen["gradients"][0].numpy(), flip)


def compare_mettack(graph: Graph, surrogate: Any, rate: float) -> None:
    theirs, step = timed(lambda: deeprobust_step(graph, surrogate))
    known = graph.with_labels_of(graph.train_mask)
    ours, flips = timed(lambda: Mettack(rate, flips_per_step=1).flips(known, 0))
    count = flips.pairs.size(1)
    print(f"Mettack: {count:,} flips in {ours[0]:.1f} s ({ours[1]:.1f} s of CPU), its surrogate included")
    report("Mettack, a flip", ours / count, theirs)
    print(f"Mettack: the meta-gradients differ by a relative {step.relative_error():.1e}")


def compare_nettack(graph: Graph, surrogate: Any, num_targets: int) -> None:
    class SameSurrogate(NettackDirect):
        def surrogate_weights(self, graph: Graph, seed: int) -> torch.Tensor:
            return (surrogate.gc1.weight @ surrogate.gc2.weight).detach()

    inputs, attack = scipy_inputs(graph), SameSurrogate(num_targets)

    def deeprobust_flips(target: int, budget: int) -> list[set[int]]:
        nettack = deeprobust_class("Nettack")(surrogate, graph.num_nodes)
        with quiet_deeprobust():
            nettack.attack(*inputs, target, budget)
        return list(map(set, nettack.structure_perturbations))

    targets = attack.choose_targets(graph, 0)
    deeprobust_flips(targets[0], 1)  # Numba compiles on the first call.
    ours, flips = timed(lambda: [attack.flips(graph, target, 0) for target in targets])
    theirs, expected = timed(lambda: [deeprobust_flips(one.targets[0], one.notes["budget"]) for one in flips])
    report("NettackDirect, a target", ours / len(targets), theirs / len(targets))
    same = sum(
        list(map(set, one.pairs.T.tolist())) == other for one, other in zip(flips, expected, strict=True)
    )
    print(f"NettackDirect: the same flips in the same order for {same} of {len(targets)} targets")


def measure_at_scale(nodes: int) -> None:
    graph = Synthetic(nodes=nodes).known_graph
    (_, cpu), flips = timed(lambda: Mettack(num_flips=100).flips(graph.with_labels_of(graph.train_mask), 0))
    print(
        f"100 flips in {flips.notes['steps']} steps: {cpu:.0f} s of CPU, a peak of {peak_gigabytes():.2f} GB"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--rate", type=float, default=0.2, help="our Mettack's rate; DeepRobust makes one flip"
    )
    parser.add_argument("--targets", type=int, default=12, help="the number of Nettack's targets")
    parser.add_argument("--nodes", type=int, help="time our Mettack alone, on a generated graph of this size")
    options = parser.parse_args()
    if options.nodes:
        measure_at_scale(options.nodes)
        return
    graph = Cora().clean()
    surrogate = deeprobust_surrogate(graph, 0)
    print(f"{torch.get_num_threads()} thread(s)")
    compare_mettack(graph, surrogate, options.rate)
    compare_nettack(graph, surrogate, options.targets)


if __name__ == "__main__":
    main()
