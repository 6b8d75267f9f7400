"""How well the audit finds fake accounts: python -m benchmarks.audit_nodes [--runs 3] [--part rings|injection]

`rings` needs heterophilous/tolokers.npz (Platonov et al. 2023) in LIT_GUARD_DATA, or another graph as --graph.
A ring's accounts copy the features of random real ones. The baseline ranks nodes by their summed suspicion.
"""

import argparse
import os
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from sklearn.metrics import roc_auc_score
from torch_geometric.data import Data
from torch_geometric.utils import to_undirected

import lit_guard
from datamodules import GraphFiles
from lit_guard._utils.console import silence

TOP = 200


class Ring(NamedTuple):
    """Fake accounts, the share of their pairs that are linked, and the edges of each to real accounts."""

    size: int
    density: float
    outer: int
    popular: bool = False  # whether real accounts are picked in proportion to their degree


RINGS = (
    Ring(50, 0.5, 5),
    Ring(15, 0.6, 2),
    Ring(150, 0.1, 5),
    Ring(30, 0.9, 0),
    Ring(50, 0.2, 20),
    Ring(25, 0.35, 10),
    Ring(80, 0.7, 12, popular=True),
    Ring(50, 0.3, 5, popular=True),
    Ring(50, 0.3, 30, popular=True),
)


def plant(data: Data, ring: Ring, seed: int) -> Data:
    random, size = np.random.default_rng(seed), data.num_nodes
    inner = np.array(np.triu_indices(ring.size, 1))
    inner = inner[:, random.random(inner.shape[1]) < ring.density] + size
    degree = data.edge_index[0].bincount(minlength=size).numpy()
    odds = degree / degree.sum() if ring.popular else None
    real = np.concatenate([random.choice(size, ring.outer, False, odds) for _ in range(ring.size)])
    outer = np.stack([real, size + np.arange(ring.size).repeat(ring.outer)])
    edges = torch.cat([data.edge_index, torch.from_numpy(np.hstack([inner, outer]))], dim=1)
    return Data(torch.cat([data.x, data.x[random.choice(size, ring.size)]]), to_undirected(edges))


def summarise(runs: Iterable[Iterable[float]], digits: Iterable[int]) -> str:
    columns = np.array([list(run) for run in runs]).T
    return " | ".join(f"{c.mean():.{d}f} ± {c.std():.{d}f}" for c, d in zip(columns, digits, strict=True))


def rankings(nodes: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    return nodes["surprise"], nodes["total_suspicion"]


def rings(options: argparse.Namespace) -> None:
    print(f"| Ring | In the top {TOP} | Baseline | Spearman with degree | Baseline |\n|---|---|---|---|---|")
    with silence():
        graph = GraphFiles(str(options.graph)).clean()
    for ring in RINGS if options.only is None else [RINGS[number] for number in options.only]:
        runs = []
        for seed in range(1, options.runs + 1):
            with silence():
                nodes = lit_guard.audit(plant(Data(graph.x, graph.edge_index), ring, seed)).nodes
            fake = nodes["id"] >= graph.num_nodes
            found = [fake[score.nlargest(TOP).index].sum() for score in rankings(nodes)]
            runs.append([*found, *(score.corr(nodes["edges"], "spearman") for score in rankings(nodes))])
        print(f"| {ring} | {summarise(runs, (1, 1, 2, 2))} |", flush=True)


def injection(options: argparse.Namespace) -> None:
    print("| Graph | Attack | ROC AUC | Baseline | Spearman with degree | Baseline |\n" + "|---" * 6 + "|")
    for data in ("Cora", "Citeseer", "CoraML"):
        for attack in ("NodeInjection", "AdaptiveNodeInjection"):
            runs = []
            for seed in range(1, options.runs + 1):
                with silence():
                    found = lit_guard.audit(data, attack=attack, seed=seed)
                nodes = found.nodes
                fake = nodes["id"] >= found.summary["nodes"] - found.summary["attack"]["injected"]
                areas = [roc_auc_score(fake, score) for score in rankings(nodes)]
                runs.append([*areas, *(score.corr(nodes["edges"], "spearman") for score in rankings(nodes))])
            print(f"| {data} | {attack} | {summarise(runs, (3, 3, 2, 2))} |", flush=True)


def main() -> None:
    parts = {"rings": rings, "injection": injection}
    tolokers = Path(os.environ.get("LIT_GUARD_DATA", "data"), "heterophilous", "tolokers.npz")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--part", choices=parts)
    parser.add_argument("--graph", type=Path, default=tolokers)
    parser.add_argument("--only", type=int, nargs="+", choices=range(len(RINGS)), help="the rings to plant")
    options = parser.parse_args()
    for name in [options.part] if options.part else parts:
        parts[name](options)


if __name__ == "__main__":
    main()
