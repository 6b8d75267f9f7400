"""Writes a poisoned graph in the layouts that DeepRobust and Pro-GNN read."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from lit_guard._utils.files import atomic_path, write_csv, write_json
from lit_guard.data.graph import Graph
from lit_guard.data.io.structured_npz import structure_arrays
from lit_guard.data.scenario import Scenario

FORMAT = 1
#: Of an attack.json whose attack changed features or added nodes, so that flips.csv is not all that it did.
FORMAT_BEYOND_EDGES = 2
FLIP_COLUMNS = ("source", "target", "change")


def write_scenario(folder: Path, scenario: Scenario) -> None:
    """Write graph.npz, split.json and flips.csv; and features.npz or changed_labels.csv, if those changed."""
    graph = scenario.graph
    with atomic_path(folder / "graph.npz") as temporary:
        np.savez_compressed(temporary, **_arrays(graph))
    masks = {"idx_train": graph.train_mask, "idx_val": graph.val_mask, "idx_test": graph.test_mask}
    split = {key: mask.nonzero().view(-1).tolist() for key, mask in masks.items()}
    if scenario.flips.targets:
        split["attacked_test_nodes"] = list(scenario.flips.targets)
    if not graph.task_tensors():  # those are the split then
        write_json(folder / "split.json", {"format": FORMAT, **split})
    write_csv(folder / "flips.csv", FLIP_COLUMNS, flip_rows(scenario))
    if (labels := scenario.flips.labels) is not None:
        names, before = graph.class_names, scenario.clean.y
        rows = [(graph.node_id(node), names[before[node]], names[label]) for node, label in labels.T.tolist()]
        write_csv(folder / "changed_labels.csv", ("node", "before", "after"), rows)
    node, column = scenario.changed_cells
    if len(node):
        changes = {
            "node": node,
            "column": column,
            "before": scenario.clean.x[node, column],
            "after": graph.x[node, column],
        }
        arrays: dict[str, Any] = {name: value.numpy() for name, value in changes.items()}
        with atomic_path(folder / "features.npz") as temporary:
            np.savez_compressed(temporary, format=FORMAT, **arrays)


def flip_rows(scenario: Scenario) -> list[tuple[str, str, str]]:
    """The flips under the user's node ids, in the order made."""
    graph, pairs = scenario.graph, scenario.flips.pairs
    return [
        (graph.node_id(source), graph.node_id(target), "added" if exists else "removed")
        for (source, target), exists in zip(pairs.T.tolist(), graph.has_edges(pairs).tolist(), strict=True)
    ]


def _arrays(graph: Graph) -> dict[str, Any]:
    edges = graph.edge_index.numpy()
    weight = np.ones(edges.shape[1], np.float32) if graph.edge_weight is None else graph.edge_weight.numpy()
    adjacency = csr_array((weight, tuple(edges)), shape=(graph.num_nodes, graph.num_nodes))
    arrays = {
        "format": FORMAT,
        "labels": graph.y.numpy(),
        "class_names": graph.class_names,
        "directed": graph.directed,
    }
    for prefix, matrix in (("adj", adjacency), ("attr", csr_array(graph.x.numpy()))):
        arrays |= {
            f"{prefix}_{part}": getattr(matrix, part) for part in ("data", "indices", "indptr", "shape")
        }
    arrays |= {name: value.numpy() for name, value in graph.task_tensors().items()}
    if graph.derived_features:
        arrays["derived_features"] = True
    if graph.node_ids is not None:
        arrays["node_ids"] = graph.node_ids
    if graph.edge_attr is not None:
        arrays["edge_attr"] = graph.edge_attr.numpy()
    arrays |= structure_arrays(graph)
    return arrays
