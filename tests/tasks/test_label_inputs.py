"""Several labels a node, as people write them: with gaps, slips, and rows that look like one class."""

import numpy as np
import pytest
import torch

import lit_guard
from datamodules import GraphFiles, GraphObject
from lit_guard import LitGuardError
from lit_guard.attacks import Random
from lit_guard.data.label_sets import AsLabelSets
from tests.tasks.test_multi_label import lists, regions, tables


def meant(source):
    source.frame(AsLabelSets())
    return source.clean()


def with_cells(*cells):
    return GraphObject(tables(label=[cells[row % len(cells)] for row in range(120)]))


def test_under_the_model_a_row_of_zeros_has_no_label_rather_than_an_unknown_one(tmp_path):
    data = regions()
    data.y = torch.eye(3)[torch.arange(120) % 3][:, :2]
    assert meant(GraphObject(data)).y.float().equal(data.y)
    lit_guard.poison(data, Random(0.1), model="MultiLabelClassifier", out=tmp_path)
    assert GraphFiles(str(tmp_path)).clean().y.float().equal(data.y)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (("a", "a;b"), [[1, 0], [1, 1]]),
        (("a;b", "b;c"), [[1, 1, 0], [0, 1, 1]]),
        (('["a"]', '["b"]'), [[1, 0], [0, 1]]),
        (("1;0;1", "0;0;1"), [[1, 0, 1], [0, 0, 1]]),
    ],
)
def test_under_the_model_any_list_is_split(cells, expected):
    assert meant(with_cells(*cells)).y[:2].tolist() == expected


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (("[1, 0, 1]", "[0, -1, 0]"), [[1, 0, 1], [0, -1, 0]]),
        (([1, 0, 1], [0, np.nan, 0]), [[1, 0, 1], [0, -1, 0]]),
        (("[ 1. nan  1.]", "[0. 1. 0.]"), [[1, -1, 1], [0, 1, 0]]),
        (("[1, -1]", "[-1, -1]"), [[1, 0], [0, 0]]),
        (("[0, 1]", "[1]", "[]"), [[1, 1], [0, 1], [0, 0]]),
        (('["a", "b"]', "null", "[]"), [[1, 1], [-1, -1], [0, 0]]),
        (('["a"]', "[]", '["b"]'), [[1, 0], [0, 0], [0, 1]]),
        (("1;2", "1.0", "2", "2;1"), [[1, 1], [1, 0], [0, 1], [1, 1]]),
    ],
)
def test_gaps_signs_and_spellings_in_lists(cells, expected):
    assert with_cells(*cells).clean().y[: len(cells)].tolist() == expected


@pytest.mark.parametrize("slip", ["[0, 1]", "[0, 2, 0]"])
def test_a_vector_that_does_not_fit_is_named(slip):
    with pytest.raises(LitGuardError, match=r"row 3: .* is not 3 flags"):
        with_cells("[1, 0, 1]", "[0, 1, 0]", slip).clean()


@pytest.mark.parametrize(("odd", "words"), [("NA", "no_label=NA"), ("A", "alike"), ("a,b", "one separator")])
def test_a_doubtful_label_is_named(odd, words):
    source = with_cells("a;b", "a", "b", "b;a", "a;b;" + odd, odd)
    source.clean()
    assert words in source.warnings[0]


def test_a_column_of_labels_never_becomes_a_feature_for_one_odd_cell():
    columns = {"label_a": [0, 1] * 60, "label_b": [1, 1, 0] * 40}
    graph = GraphObject(tables(**columns, label_c=[0, 1, -1] * 40)).clean()
    assert (graph.x.size(1), graph.y[:3, 2].tolist()) == (1, [0, 1, -1])
    with pytest.raises(LitGuardError, match=r"row 120: '2' in .*label_c"):
        GraphObject(tables(**columns, label_c=[0, 1] * 59 + [1, 2])).clean()


def test_evaluate_names_the_labels_that_it_skips_and_a_split_that_is_drawn_anew():
    nodes, edges = tables(labels=lists())
    trained = lit_guard.train(data=(nodes, edges), runs=1, max_epochs=1)
    assert not lit_guard.evaluate(trained, (nodes, edges), rate=0).warnings
    assert "drawn anew" in lit_guard.evaluate(trained, (nodes[::-1], edges), rate=0).warnings[0]
    renamed = tables(labels=["|".join(its).replace("east", "west") for its in lists()])
    lacked, absent, _ = lit_guard.evaluate(trained, renamed, rate=0).warnings
    assert ("west" in lacked, "east" in absent) == (True, True)
