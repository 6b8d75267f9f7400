"""Graphs with no labels, which can be audited and classified but not trained on."""

import csv

import numpy as np
import pytest
from scipy import sparse

from datamodules import GraphFiles, Synthetic
from lit_guard import LitGuardError
from lit_guard.cli import main


def unlabelled(path):
    with pytest.raises(LitGuardError, match="label"):
        GraphFiles(str(path)).clean()
    data = GraphFiles(str(path))
    data.needs_labels = False
    graph = data.clean()
    assert (graph.y == -1).all()
    assert not graph.train_mask.any()
    return {frozenset(map(graph.node_id, pair)) for pair in graph.edge_index.T.tolist()}


@pytest.mark.parametrize(
    ("edges", "nodes", "names"),
    [
        ("source,target\n007,b\nb,c\n", None, ("007", "b", "c")),
        ("ann bob\nbob cy\n", None, ("ann", "bob", "cy")),
        ("citing;cited\n7;2\n2;30\n", None, ("7", "2", "30")),
        ("source,target\na,b\nb,c\n", "id,age\na,1\nb,2\nc,3\n", "abc"),
        ("source,target\na,b\nb,c\n", "id,label\na,\nb,\nc,\n", "abc"),
        ("source,target\na,b\nb,c\n", "id\na\nb\nc\n", "abc"),
    ],
)
def test_tables(tmp_path, edges, nodes, names):
    (tmp_path / "edges.csv").write_text(edges)
    if nodes:
        (tmp_path / "nodes.csv").write_text(nodes)
    assert unlabelled(tmp_path) == {frozenset(names[:2]), frozenset(names[1:])}


def test_matrices(tmp_path):
    path = sparse.csr_array(np.eye(3, k=1))
    sparse.save_npz(tmp_path / "adj.npz", path)
    np.savez(
        tmp_path / "all.npz",
        **{f"adj_{key}": getattr(path, key) for key in ("data", "indices", "indptr", "shape")},
    )
    assert (
        unlabelled(tmp_path / "adj.npz")
        == unlabelled(tmp_path / "all.npz")
        == {frozenset("01"), frozenset("12")}
    )


def test_a_checkpoint_classifies_a_graph_with_no_labels(train, tmp_path):
    train(out=tmp_path)
    graph = Synthetic(nodes=200, features=200).clean()
    header = ",".join(["id", *(f"word{index}" for index in range(200))])
    np.savetxt(
        tmp_path / "nodes.csv", np.column_stack([range(200), graph.x]), "%d", ",", header=header, comments=""
    )
    np.savetxt(tmp_path / "edges.csv", graph.edge_index.T, "%d", ",")
    classes = []
    for name, options in (
        ("same", ["--data.attack=null"]),
        ("bare", ["--data=GraphFiles", f"--data.path={tmp_path}"]),
    ):
        assert (
            main(["predict", f"{tmp_path}/checkpoints/seed0.ckpt", f"--out={tmp_path}/{name}.csv", *options])
            == 0
        )
        with (tmp_path / f"{name}.csv").open() as file:
            classes.append(list(csv.reader(file)))
    assert classes[0] == classes[1]
