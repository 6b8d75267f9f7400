"""Pooled splits, tuned keys, LaTeX, the plots' files and the page's verdict."""

import csv
import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import lit_guard
from lit_guard.errors import LitGuardError
from lit_guard.reports import plots
from lit_guard.reports.latex import escape
from tests.reports.helpers import Page, markdown_rows, slot

PLAIN = [[0.50, 0.52], [0.60, 0.66], [0.70, 0.71]]
GUARDED = [[0.55, 0.56], [0.69, 0.68], [0.74, 0.77]]


def put_splits(put, scores, defense=None, **more):
    for seed, runs in enumerate(scores):
        put(runs, defense, data={"seed": seed}, clean=str(seed) * 64, **more)


def test_splits_pool_into_one_mean_and_are_what_the_test_pairs(put, report, tmp_path):
    put_splits(put, PLAIN)
    put_splits(put, GUARDED, "GNNGuard")
    _, row = report()
    means = np.mean(GUARDED, axis=1)
    wanted = [means.mean(), np.std(GUARDED), *stats.ttest_1samp(means, 0).confidence_interval()]
    assert [float(row[key]) for key in ("mean", "std", "low", "high")] == pytest.approx(wanted, abs=1e-6)
    assert float(row["p_value"]) == pytest.approx(stats.ttest_rel(means, np.mean(PLAIN, axis=1)).pvalue)
    assert (row["dataset"], row["splits"], row["runs"]) == ("Cora", "3", "6")
    assert markdown_rows(tmp_path, "Mettack")[0]["Ran"] == "3 splits × 2 seeds"
    assert rf"\textbf{{.665}} $\pm$ {np.std(GUARDED):.3f}".replace("0.", ".") in (
        tmp_path / "report.tex"
    ).read_text("utf-8")
    (numbers,) = tmp_path.glob("report-plots/*.csv")
    drawn = {its["model"]: float(its["mean"]) for its in csv.DictReader(numbers.read_text().splitlines())}
    assert drawn == pytest.approx({"No defense": np.mean(PLAIN), "GNNGuard": np.mean(GUARDED)})
    assert numbers.with_suffix(".pdf").read_bytes().startswith(b"%PDF")
    assert numbers.with_suffix(".png").read_bytes().startswith(b"\x89PNG")


def test_a_defense_that_missed_the_hard_split_is_not_ahead(put, tmp_path):
    put_splits(put, PLAIN[::-1])
    put_splits(put, [[0.69, 0.70], [0.61, 0.63]], "SVD")
    found = lit_guard.report(tmp_path)
    assert not found.table["best"].any()
    assert "they ran on different splits" in found.verdict


def test_a_seed_that_changes_nothing_is_no_new_split(put, tmp_path):
    for seed in range(3):
        put([0.5], attack=None, data={"seed": seed})
        put([0.6], "SVD", attack=None, data={"seed": seed})
    table = lit_guard.report(tmp_path).table
    assert (table["splits"].tolist(), table["best"].any()) == ([1, 1], False)


def test_the_worst_case_is_taken_on_each_split_and_then_pooled(put, tmp_path):
    put_splits(put, [[0.2], [0.8]], "SVD")
    put_splits(put, [[0.7], [0.4]], "SVD", attack=slot("DICE", rate=0.2))
    assert "worst attack at 20%: SVD has test accuracy: .300 (2 splits" in lit_guard.report(tmp_path).verdict


def candidate(put, folder, split, threshold, validation, test):
    metrics = {"val/accuracy": {"runs": [validation]}, "test/accuracy": {"runs": [test]}}
    defense = slot("Jaccard", threshold=threshold)
    attack = slot("AdaptivePRBCD", rate=0.2, defense=defense)
    graphs = {"clean": str(split) * 64, "poisoned": str(threshold)}
    path = put([test], defense, attack, data={"seed": split}, metrics=metrics, **graphs)
    (folder / "cells").mkdir(exist_ok=True)
    return path.parent.rename(folder / "cells" / path.parent.name)


def test_each_split_chooses_on_validation_also_from_a_pack(put, tmp_path):
    runs = [(0, 0.01, 0.9, 0.1), (0, 0.05, 0.5, 0.95), (1, 0.01, 0.6, 0.99), (1, 0.05, 0.7, 0.3)]
    cells = [candidate(put, tmp_path, *run) for run in runs]
    role = {"keys": ["model.defense.threshold"], "candidates": 2}
    (tmp_path / "tuning.json").write_text(
        json.dumps({"format": 1, "cells": {its.name: [role] for its in cells}})
    )
    found = lit_guard.report(tmp_path, pack=tmp_path / "packed.json")
    (row,) = found.table.to_dict("records")
    assert (row["mean"], row["chosen"], found.notes) == (0.2, "threshold=0.01; threshold=0.05", [])
    assert lit_guard.report(tmp_path / "packed.json").table.equals(found.table)
    shutil.rmtree(cells[0])
    assert "only 1 of the candidates" in lit_guard.report(tmp_path).notes[0]
    (tmp_path / "tuning.json").write_text('{"format": 1, "cells": {"a": [3]}}')
    with pytest.raises(LitGuardError, match="not as lit-guard wrote it"):
        lit_guard.report(tmp_path)


def test_a_sweep_reports_the_candidate_that_validation_chose(tmp_path, capsys):
    grid = {"data.seed": [0, 1], "defenses": ["Jaccard"], "model.lr": {"tune": [1e-6, 0.05]}}
    options = {"data": "Synthetic", "nodes": 120, "features": 60, "runs": 1, "max_epochs": 6}
    done = lit_guard.sweep({"grid": grid}, tmp_path, **options)
    assert "test/accuracy" not in capsys.readouterr().err
    results = [json.loads(path.read_text()) for path in tmp_path.glob("cells/*/result.json")]
    best = [
        max(
            (its["metrics"] for its in results if its["config"]["data"]["init_args"]["seed"] == seed),
            key=lambda metrics: metrics["val/accuracy"]["mean"],
        )["test/accuracy"]["mean"]
        for seed in (0, 1)
    ]
    assert done.report.table["mean"].tolist() == [pytest.approx(np.mean(best), abs=1e-6)]
    assert lit_guard.report(tmp_path).table.equals(done.report.table)
    untuned = lit_guard.sweep({"grid": grid | {"model.lr": [1e-6, 0.05]}}, tmp_path, **options)
    assert len(untuned.report.table) == 2


@pytest.mark.parametrize(
    "axis",
    [
        {"rates": {"tune": [0.1]}},
        {"defenses": {"tune": ["SVD"]}},
        {"model.lr": {"tune": 1}},
        {"model.lr": [{"tune": [1]}]},
    ],
)
def test_what_cannot_be_tuned_is_refused(axis, tmp_path):
    with pytest.raises(LitGuardError, match="tune"):
        lit_guard.sweep({"grid": axis}, tmp_path, dry_run=True)


def test_each_task_has_its_own_rows_and_metric(put, tmp_path):
    put([0.8])
    put([0.9], metrics={"test/roc_auc": {"runs": [0.9]}}, kind="link prediction", clean="c" * 64)
    assert lit_guard.report(tmp_path).table[["dataset", "metric", "mean"]].values.tolist() == [
        ["Cora", "test/accuracy", 0.8],
        ["Cora (link prediction)", "test/roc_auc", 0.9],
    ]


def test_evaluations_are_compared_and_logged(tmp_path, monkeypatch):
    result = lit_guard.train(data="Synthetic", nodes=80, features=30, runs=1, max_epochs=8, defense=None)
    found = lit_guard.evaluate(result, rate=0.1, queries=2, out=tmp_path / "a")
    report = lit_guard.report(tmp_path)
    wanted = [found.clean["accuracy"], *found.attacks["accuracy"]]
    assert sorted(report.table["mean"]) == pytest.approx(sorted(wanted), abs=1e-6)
    assert f"{found.attacks['accuracy'].min():.3f}".lstrip("0") in report.verdict
    shutil.copytree(tmp_path / "a", tmp_path / "b")
    monkeypatch.setenv("WANDB_MODE", "offline")
    monkeypatch.setattr(plots, "MAX_PLOTS", 0)
    lit_guard.report(tmp_path, tmp_path / "out", wandb=True)
    (logged,) = tmp_path.glob("out/wandb/offline-run-*/files/media/table/summary*.json")
    assert {row[3] for row in json.loads(logged.read_text())["data"]} == {"GCN (folder=a)", "GCN (folder=b)"}


def test_latex_takes_no_ligature_or_command_from_a_name():
    assert escape("a--b''é\\") == r"a-{}-b'{}'\'{e}\textbackslash{}"


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
@pytest.mark.parametrize("file", ["report.tex", "paper.tex"])
def test_the_table_compiles_alone_and_in_a_paper(put, tmp_path, file):
    name = '[*]%#&_{$^^41~\\undefined "é字βð🙂\n'
    put_splits(put, PLAIN, dataset=name)
    put_splits(put, GUARDED, name, dataset=name, warnings=[name])
    (tmp_path / "report.tex").write_text(lit_guard.report(tmp_path).latex, "utf-8")
    paper = r"\documentclass{article}\usepackage{booktabs,graphicx}\begin{document}"
    paper += r"\input{report}\typeout{GOES ON}\end{document}"
    (tmp_path / "paper.tex").write_text(paper)
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "-no-shell-escape", file]
    done = subprocess.run(
        command, cwd=tmp_path, capture_output=True, text=True, errors="replace", check=False
    )
    assert done.returncode == 0, done.stdout
    assert ("1 page" in done.stdout, "GOES ON" in done.stdout) == (True, file == "paper.tex")


def test_the_page_of_the_worst_case_opens_with_its_verdict_in_plain_words(tmp_path, monkeypatch):
    monkeypatch.setattr("lit_guard.reports.page.MAX_PLOTS", 1)
    html = lit_guard.report(Path(__file__).parents[2] / "docs/worst-case.json").html
    (tmp_path / "page.html").write_text(html, "utf-8")
    assert html.index("under the worst attack at 20%") < html.index("<img") < html.index("<table")
    text = Page(tmp_path / "page.html").text
    assert [its for its in ("not run", "aim=", "defense=", "(graph ") if its in text] == []
