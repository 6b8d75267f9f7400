"""`lit-guard benchmark`, on a small graph in the place of Cora."""

import json
import re
import sys
from pathlib import Path
from statistics import fmean

import pytest

import lit_guard
from benchmarks import defenses
from lit_guard.benchmarking import benchmark, suite
from lit_guard.cli import main
from lit_guard.reports.text import markdown_table
from tests.benchmarking.small import shrink_suite

DOCS = Path(__file__).parents[2] / "docs"


def test_the_example_defense_of_the_docs_gets_its_row_and_resumes(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shrink_suite(monkeypatch)
    (code,) = re.findall(
        r"```python\n(.*?class Near.*?)```", (DOCS / "adaptive.md").read_text("utf-8"), re.DOTALL
    )
    (tmp_path / "near.py").write_text(code, "utf-8")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "near", raising=False)
    assert main(["benchmark", "near.Near", "--quick"]) == 0
    printed = capsys.readouterr().out
    results = {path: path.read_bytes() for path in tmp_path.glob("runs/benchmark-near-*/*/result.json")}
    scores = {
        path.parent.name: json.loads(text)["metrics"]["test/accuracy"]["mean"]
        for path, text in results.items()
    }
    (evasion,) = tmp_path.glob("runs/benchmark-near-*/clean/evasion-seed0.json")
    scores["white_box"] = json.loads(evasion.read_text())["accuracy"]
    assert scores["white_box"] < scores["clean"]
    assert scores.keys() == {name for name, case in suite.CASES.items() if case.quick}
    assert all(name in printed for name in ("Near (yours)", "EdgeFree (baseline)", "AnchorGuard", "RUNG"))

    again = lit_guard.benchmark(sys.modules["near"].Near(), quick=True)
    assert {path: path.read_bytes() for path in tmp_path.rglob("result.json")} == results
    row = again.table.loc["Near (yours)"]
    assert row["Poisoning, worst"] == min(
        scores[case] for case in ("mettack", "meta", "adaptive", "plain_transfer")
    )
    assert row["Worst of all"] == min(scores.values())
    assert again.table.loc["GNNGuard", "Evasion, worst"] == fmean(
        benchmark.read_measurements()["GNNGuard"]["white_box"]
    )
    with pytest.raises(lit_guard.LitGuardError, match=r"another model\.defense"):
        lit_guard.benchmark("Jaccard", quick=True, out=again.folder)

    edited = sys.modules["near"].Near()
    edited._note = 1
    monkeypatch.setattr(suite, "CASES", {"clean": suite.CASES["clean"]})
    lit_guard.benchmark(edited, quick=True, out=again.folder)
    assert (again.folder / "outdated/clean").is_dir()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [([], "needs a defense"), (["SVD", "--data=Citeseer"], "use a sweep"), (["Svd"], "SVD?")],
)
def test_a_wrong_call_is_refused_before_any_work(arguments, message, capsys, tmp_path):
    assert main(["benchmark", *arguments, f"--out={tmp_path}"]) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_every_shipped_defense_is_measured_and_the_page_shows_it():
    measured = benchmark.read_measurements()
    assert set(measured) <= set(defenses.NAMES)
    assert list(measured["EdgeFree"]) == list(suite.CASES)
    assert markdown_table(benchmark.table_of(measured)) in defenses.PAGE.read_text("utf-8")


def test_an_attacker_with_every_label_stands_apart_and_a_missing_case_is_marked():
    whole = {"clean": [0.8], "mettack": [0.7], "meta": [0.6], "meta_all_labels": [0.1]}
    rows = markdown_table(
        benchmark.table_of({"A": whole, "B": {"clean": [0.9], "mettack": [0.5]}})
    ).splitlines()
    assert rows[2:] == [
        "| A | .800 | .700 | .600 | .600 | .100 |",
        "| B | .900 | .500 | .500 † | – | – |",
    ]
