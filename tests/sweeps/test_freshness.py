"""A sweep's cell is run again when its code or its data have changed, and only then."""

import importlib
import shutil
import sys
from pathlib import Path

import pytest

import lit_guard

GRAPH = Path(__file__).parents[1] / "release/68adaa9/files/graphs/mixed"
SOURCE = """
from lit_guard.defenses import Defense

class Thinning(Defense):
    def __init__(self):
        self._every = {every}

    def prepare(self, graph):
        return graph.with_edges(graph.edge_index.sum(0) % self._every == 0)
"""


@pytest.fixture
def edit(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def edit(every):
        (tmp_path / "thinning.py").write_text(SOURCE.format(every=every))
        sys.modules.pop("thinning", None)
        importlib.invalidate_caches()

    yield edit
    sys.modules.pop("thinning", None)


def test_only_the_cells_of_an_edited_defense_or_graph_run_again(edit, tmp_path):
    graph, out = shutil.copytree(GRAPH, tmp_path / "graph"), tmp_path / "sweep"
    config = {"data.path": str(graph), "runs": 1, "trainer.max_epochs": 2}
    config["grid"] = {"defenses": [None, "thinning.Thinning"]}

    def statuses():
        return lit_guard.sweep(config, out=out, dry_run=True).cells["status"].tolist()

    def losses():
        entries = lit_guard.sweep(config, out=out, workers=0).report.entries
        return [entry.means["test/loss"] for entry in entries]

    edit(1)
    first = losses()
    edit(1)
    assert statuses() == ["done", "done"]
    edit(3)
    assert statuses() == ["done", "to run"]
    second = losses()
    assert (second[0], statuses()) == (first[0], ["done", "done"])
    assert second[1] != first[1]
    assert len(list(out.glob("outdated/*/jobs/seed0.json"))) == 1
    assert len(lit_guard.report(out).entries) == 2

    lines = (graph / "edges.csv").read_text().splitlines(keepends=True)
    (graph / "edges.csv").write_text("".join(lines[:-20]))
    assert statuses() == ["to run", "to run"]
