"""A small set of graphs whose class is their shape, in each form that is read."""

import numpy as np
import pandas as pd
import torch
from torch_geometric.data import Data
from torch_geometric.utils import to_undirected


def rings_and_stars(count=36, seed=0):
    """Class 0 are rings and class 1 stars, of 8 to 14 nodes. The atoms say nothing of the class."""
    generator, graphs = torch.Generator().manual_seed(seed), []
    for number in range(count):
        nodes = torch.arange(int(torch.randint(8, 15, (), generator=generator)))
        edges = torch.stack([nodes[1:], nodes[1:] * 0] if number % 2 else [nodes, nodes.roll(1)])
        x = torch.eye(3)[torch.randint(3, nodes.shape, generator=generator)]
        graphs.append(Data(x, to_undirected(edges), y=torch.tensor([number % 2])))
    return graphs


def as_tables(graphs):
    """Each graph numbers its own nodes from 0."""
    nodes = [
        (f"m{g}", n, "CNO"[atom]) for g, its in enumerate(graphs) for n, atom in enumerate(its.x.argmax(1))
    ]
    edges = [(f"m{g}", u, v) for g, its in enumerate(graphs) for u, v in its.edge_index.T.tolist() if u < v]
    return {
        "nodes": pd.DataFrame(nodes, columns=["graph_id", "node_id", "atom"]),
        "edges": pd.DataFrame(edges, columns=["graph_id", "source", "target"]),
        "graphs": pd.DataFrame(
            {"graph_id": [f"m{g}" for g in range(len(graphs))], "label": [int(its.y) for its in graphs]}
        ),
    }


def write_tu(graphs, folder, name="TOY"):
    sizes = np.array([graph.num_nodes for graph in graphs])
    starts = sizes.cumsum() - sizes + 1
    files = {
        "A": np.concatenate(
            [its.edge_index.T.numpy() + start for its, start in zip(graphs, starts, strict=True)]
        ),
        "graph_indicator": np.arange(1, len(graphs) + 1).repeat(sizes),
        "graph_labels": [2 * int(graph.y) - 1 for graph in graphs],
        "node_labels": np.concatenate([graph.x.argmax(1) for graph in graphs]),
    }
    folder.mkdir(parents=True, exist_ok=True)
    for part, values in files.items():
        np.savetxt(folder / f"{name}_{part}.txt", values, "%d", ", ")
    return folder
