import base64
import csv
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from benchmarks import results_page
from lit_guard.cli import main
from lit_guard.reports import paper, statistics
from lit_guard.reports.curves import panels, rate_of
from lit_guard.reports.entries import pool_seeds
from lit_guard.reports.sources import collect
from tests.reports.helpers import Page, markdown_rows, slot

REPOSITORY = Path(__file__).parents[2]
GUARD = {"floor": 0.1, "memory": True, "pruning": True}


thousandths = st.integers(0, 1000).map(lambda value: value / 1000)


@given(st.lists(thousandths, min_size=2, max_size=12, unique=True))
def test_the_interval_and_the_t_test_are_scipys(scores):
    test = stats.ttest_1samp(scores, 0.5)
    assert statistics.over_seeds(scores)[1:] == pytest.approx(tuple(test.confidence_interval()))
    assert statistics.paired_t_test([score - 0.5 for score in scores]) == pytest.approx(test.pvalue)


@given(st.integers(0, 40), st.integers(1, 40))
def test_wilsons_interval_and_the_sign_test_are_scipys(wins, losses):
    test = stats.binomtest(wins, wins + losses)
    wanted = tuple(test.proportion_ci(method="wilson"))
    assert statistics.over_targets(wins / (wins + losses), wins + losses)[1:] == pytest.approx(
        wanted, abs=1e-9
    )
    assert statistics.sign_test([1] * wins + [0, 0] + [-1] * losses) == pytest.approx(test.pvalue)


def test_the_best_is_ahead_only_if_it_beats_every_other_in_a_paired_test(put, report, tmp_path):
    low, high = [0.50, 0.60, 0.70], [0.52, 0.621, 0.719]
    put(low)
    put(high, "GNNGuard")
    assert float(report()[1]["p_value"]) == pytest.approx(stats.ttest_rel(high, low).pvalue)
    (row,) = markdown_rows(tmp_path, "Mettack 20%")
    assert (row["No defense"], row["GNNGuard"]) == (".600 [.352, .848]", "**.620** [.373, .867]")
    assert row["Is the best ahead?"] == "yes, p < .001"
    put([0.9, 0.1, 0.5], "SVD")  # last by its mean, yet the least clearly behind
    report()
    assert markdown_rows(tmp_path, "Mettack")[0]["Is the best ahead?"] == "unclear, p = .695 against SVD"
    assert "**" not in (tmp_path / "report.md").read_text("utf-8")
    assert {row["best"] for row in report()} == {"False"}


def test_one_run_has_no_interval_and_no_verdict_and_a_gap_says_so(put, report, tmp_path):
    for backbone, defense in (("GCN", None), ("GCN", "RobustGCN"), ("GCN", "SVD"), ("GAT", None)):
        put([0.5], defense, backbone=backbone)
    assert {row["low"] for row in report()} == {""}
    gcn, gat = markdown_rows(tmp_path, "Mettack")
    assert gcn["Is the best ahead?"] == "too few runs to say"
    assert (gat["SVD"], gat["RobustGCN"], gat["Ran"]) == ("not run", "–", "1 seed")


def test_targets_are_paired_one_by_one(put, report, tmp_path):
    for defense, right in ((None, 3), ("GNNGuard", 9)):
        targets = [
            {"task": "", "id": str(n), "hash": "c", "margin_after": [right - n - 0.5]} for n in range(10)
        ]
        put([right / 10], defense, slot("NettackDirect", num_targets=10), targets=targets)
    assert float(report()[1]["p_value"]) == pytest.approx(2 / 2**6)
    (row,) = markdown_rows(tmp_path, "Target accuracy")
    assert (row["GNNGuard"], row["Ran"]) == ("**.900** [.60, .98]", "10 targets × 1 seed")


def test_seeds_of_one_protocol_are_pooled_and_counted_once(put, report, capsys):
    put([0.5, 0.6])
    put([0.6, 0.7], first_seed=1)
    (row,) = report()
    assert (row["seeds"], row["mean"]) == ("3", "0.6")
    assert "twice" not in capsys.readouterr().out
    put([0.1], first_seed=2)
    assert report() == [row]
    assert "seed 2 stands twice" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("other", "column", "name"),
    [
        ({"max_epochs": 50}, "backbone", "GCN (max_epochs=50)"),
        ({"clean": "c" * 64}, "dataset", "Cora (graph cccccc)"),
        ({"attack": slot("Mettack", rate=0.2, variant="train")}, "attack", "Mettack (variant=train)"),
        ({"attack": slot("Mettack", rate=0.2, num_flips=7)}, "attack", "Mettack (num_flips=7)"),
        ({"attack": slot("Mettack", rate=0.1)}, "rate", "0.1"),
        ({"backbone": "mine.GCN"}, "backbone", "GCN (class=mine.GCN)"),
    ],
)
def test_runs_of_different_protocols_are_never_averaged(put, tmp_path, other, column, name):
    put([0.2])
    put([0.8], first_seed=1, **other)
    entries, _ = pool_seeds(collect([tmp_path])[0])
    assert {entry.mean: str(getattr(entry.protocol, column)) == name for entry in entries} == {
        0.2: False,
        0.8: True,
    }


def test_another_poisoned_graph_is_another_protocol(put, report):
    put([0.2])
    put([0.8], first_seed=1, poisoned="d" * 64)
    assert len({row["attack"] for row in report()}) == 2


def test_an_attack_on_each_models_own_defense_has_one_row(put, report, tmp_path):
    guard = slot("GNNGuard", **GUARD)
    for defense, aimed_at, graph in ((None, None, "a"), (guard, guard, "c"), (slot("SVD"), slot("SVD"), "d")):
        put([0.5], defense, slot("AdaptivePRBCD", rate=0.2, defense=aimed_at), poisoned=graph * 64)
    report()
    (row,) = markdown_rows(tmp_path, "AdaptivePRBCD")
    assert "not run" not in row.values()
    put([0.9], guard, slot("AdaptivePRBCD", rate=0.2, defense=slot("SVD")), first_seed=1, poisoned="d" * 64)
    put([0.8], guard, slot("AdaptivePRBCD", rate=0.2, defense=None), first_seed=2)
    guarded = {row["mean"]: row["attack"] for row in report() if row["defense"] == "GNNGuard"}
    assert guarded.keys() == {"0.5", "0.8", "0.9"}
    assert (guarded["0.5"], guarded["0.8"]) == ("AdaptivePRBCD", "AdaptivePRBCD (defense=none)")
    assert guarded["0.9"] == "AdaptivePRBCD (defense=SVD)"


def test_the_aim_at_another_defense_is_said_even_where_it_is_the_commonest(put, report):
    for aim, score in (("test", 0.6), ("held_out", 0.7)):
        put([score], "Jaccard", slot("AdaptivePRBCD", rate=0.2, aim=aim, defense=slot("SVD")))
    put([0.5], "SVD", slot("AdaptivePRBCD", rate=0.2, aim="test", defense=slot("SVD")))
    attacks = {row["mean"]: row["attack"] for row in report()}
    assert (attacks["0.5"], attacks["0.6"]) == ("AdaptivePRBCD", "AdaptivePRBCD (defense=SVD)")


def test_variants_of_a_defense_make_an_ablation(put, report, tmp_path):
    put([0.70, 0.72], slot("GNNGuard", **GUARD))
    put([0.60, 0.64], slot("GNNGuard", **GUARD | {"floor": 0.0}))
    put([0.71, 0.72], slot("GNNGuard", **GUARD | {"memory": False}))
    assert [row["defense"] for row in report()] == [
        "GNNGuard",
        "GNNGuard (floor=0)",
        "GNNGuard (memory=false)",
    ]
    rows = dict(map(dict.values, markdown_rows(tmp_path, "Variants")))
    assert rows["floor=0"].startswith(".620")
    assert "-.090, p = .070" in rows["floor=0"]
    assert "GNNGuard: floor=0.1, memory=true" in (tmp_path / "report.md").read_text("utf-8")


def test_the_worst_case_is_taken_at_each_budget_beside_an_mlp(put, report, tmp_path):
    put([0.65], backbone="MLP", attack=None)
    for rate, attack, guarded, bare in (
        (0.1, "Mettack", 0.78, 0.7),
        (0.1, "PRBCD", 0.72, 0.74),
        (0.2, "Mettack", 0.75, 0.5),
        (0.2, "PRBCD", 0.6, None),
    ):
        put([guarded], "GNNGuard", slot(attack, rate=rate))
        if bare:
            put([bare], None, slot(attack, rate=rate))
    report()
    shown = [
        [row[key] for key in ("Budget", "No defense", "GNNGuard", "MLP")]
        for row in markdown_rows(tmp_path, "worst")
    ]
    assert shown == [
        ["10%", ".700<br><sub>Mettack, worst of 2</sub>", ".720<br><sub>PRBCD, worst of 2</sub>", ".650"],
        ["20%", ".500<br><sub>Mettack, only 1</sub>", ".600<br><sub>PRBCD, worst of 2</sub>", ".650"],
    ]


def test_the_worst_case_covers_seeds_and_other_defenses_graphs_beside_the_floor(put, report, tmp_path):
    put([0.7, 0.7], "EdgeFree", None, data={"seed": 0})
    put([0.1, 0.1], "SVD", slot("AdaptivePRBCD", rate=0.2, aim="test"), data={"seed": 3}, clean="c" * 64)
    for seed, aim, aimed_at, score in (
        (0, "test", slot("SVD"), 0.66),
        (1, "test", slot("GNNGuard", **GUARD), 0.6),
        (0, "held_out", slot("SVD"), 0.8),
        (1, "held_out", slot("SVD"), 0.75),
    ):
        attack = slot("AdaptivePRBCD", rate=0.2, aim=aim, defense=aimed_at)
        put([score, score], "SVD", attack, data={"seed": seed})
    put([0.9, 0.9], "Jaccard", slot("AdaptivePRBCD", rate=0.2, aim="held_out"), data={"seed": 0})
    report()
    known, hidden = markdown_rows(tmp_path, "worst")
    assert (known["Budget"], hidden["Budget"]) == ("20%", "20%, validation hidden")
    assert known["SVD"].startswith(".600")
    assert "aimed at GNNGuard), worst of 4" in known["SVD"]
    assert (hidden["SVD"][:4], hidden["Jaccard"][:8], known["Jaccard"]) == (".750", "**.900**", "not run")
    assert [known["EdgeFree"], hidden["EdgeFree"]] == ["**.700** [.700, .700]", ".700 [.700, .700]"]


def test_warnings_and_certificates_are_shown_also_from_a_pack(put, report, tmp_path):
    proofs = {"test/accuracy": 0.8, "certified/radius_2": 0.6, "certified/budget_0.05": 0.5}
    metrics = {name: {"runs": [value]} for name, value in proofs.items()}
    put([0.8], "AnchorGuard", None, metrics=metrics, warnings=["It ignores <the> edges."])
    report(f"--pack={tmp_path / 'packed.json'}")
    assert main(["report", str(tmp_path / "packed.json"), f"--out={tmp_path / 'again'}"]) == 0
    page = Page(tmp_path / "again/report.html")
    assert "Warning for GCN with AnchorGuard on Cora, clean: It ignores <the> edges." in page.text
    (picture,) = (base64.b64decode(its.partition(",")[2]) for its in page.addresses if its[0] != "#")
    assert b"Proven accuracy" in picture
    (row,) = markdown_rows(tmp_path / "again", "proven")
    assert [row["Radius 0"], row["Radius 2"], row["5% of the edges"]] == [".800", ".600", ".500"]


def test_the_page_holds_its_own_charts_and_names_stay_text(put, report, tmp_path):
    name = "=<script>a|b_$\\x{$&"
    histograms = {"guard/layer1/real": [1, 5, 2], "guard/layer1/forged": [7, 1, 0]}
    put([0.8, 0.82], name, attack=None, dataset=name)
    put([0.7, 0.71], name, dataset=name, histograms=histograms)
    put([0.6, 0.61], backbone="MLP", attack=None, dataset=name)
    assert report()[0]["defense"] == f"'{name}"
    page = Page(tmp_path / "report.html")
    assert "script" not in page.tags
    assert name in page.text
    pictures = [base64.b64decode(its.partition(",")[2]).decode() for its in page.addresses if its[0] != "#"]
    assert ["Edges flipped" in pictures[0], "forged edges" in pictures[1], len(pictures)] == [True, True, 2]
    assert r"=\<script>a\|b\_\$\\x{\$\&" in (tmp_path / "report.md").read_text("utf-8")
    latex = r"=\textless{}script\textgreater{}a\textbar{}b\_\$\textbackslash{}x\{\$\&"
    assert latex in (tmp_path / "report.tex").read_text("utf-8")
    (panel,) = panels(pool_seeds(collect([tmp_path])[0])[0])
    assert {label: list(map(rate_of, line)) for label, line in panel.lines.items()} == {
        name: [0, 0.2],
        "MLP": [0],
    }


def test_the_papers_figures_stand_beside_the_same_experiment_only(put, report, tmp_path):
    published = slot("PublishedMettack", rate=0.2)
    put([0.57], attack=published)
    put([0.76], slot("GNNGuard", **GUARD), published)
    put([0.70], slot("GNNGuard", **GUARD | {"floor": 0.0}), published)
    put([0.70], attack=slot("DICE", rate=0.2))
    put([0.70], attack=None, dataset="Arxiv", data={"full": True})
    assert {(row["mean"], row["paper"]) for row in report("--paper")} == {
        ("0.57", "0.578"),
        ("0.76", "0.714"),
        ("0.7", ""),
    }
    text = (tmp_path / "report.md").read_text("utf-8")
    assert "paper .714 †" in text
    assert "paper .578<" in text
    assert len(paper.figures()) == 383
    assert paper.figures()["NettackDirect", None, "Arxiv", "GIN", "without pruning"] == 0.54


def test_a_pack_is_portable_and_gives_the_same_report(put, report, tmp_path):
    targets = [{"task": "t", "id": "007", "hash": "c", "margin_after": [0.5, -0.5]}]
    put([1.0, 0.0], "SVD", slot("NettackDirect"), targets=targets)
    put([0.5, 0.6], dataset="GraphFiles", data={"path": "/home/me/graph"})
    pack = tmp_path / "packed.json"
    report(f"--pack={pack}")
    assert "/home" not in pack.read_text("utf-8")
    assert main(["report", str(pack), f"--out={tmp_path / 'again'}"]) == 0
    assert (tmp_path / "again/report.csv").read_bytes() == (tmp_path / "report.csv").read_bytes()
    assert main(["report", str(pack), f"--pack={tmp_path / 'report.csv'}", f"--out={tmp_path}"]) == 2


@pytest.mark.parametrize(
    "damage",
    [
        lambda text: text[:40],
        lambda text: "[]",
        lambda text: text.replace('"format": 1', '"format": 99'),
        lambda text: text.replace('"seeds"', '"other"'),
        lambda text: text.replace("0.25", '"high"'),
        lambda text: text.replace("0.25", "NaN"),
        lambda text: text.replace('"GCN"', "5"),
    ],
)
def test_a_damaged_result_is_named_and_left_out(put, report, tmp_path, capsys, damage):
    broken = put([0.25])
    broken.write_text(damage(broken.read_text()))
    assert main(["report", str(tmp_path)]) == 2
    assert str(broken) in capsys.readouterr().err
    put([0.75], "SVD")
    assert [row["mean"] for row in report()] == ["0.75"]
    assert f"Left out: {broken}" in capsys.readouterr().out


def test_bad_arguments_get_one_line(put, tmp_path, capsys):
    assert main(["report", str(tmp_path)]) == 2
    assert main(["report", str(tmp_path / "absent")]) == 2
    put([0.5])
    assert main(["report", str(tmp_path), "--metric=test/acuracy"]) == 2
    empty, absent, misspelt = capsys.readouterr().err.splitlines()
    assert "holds no result.json" in empty
    assert "No such file" in absent
    assert "Did you mean test/accuracy?" in misspelt


def test_a_real_result_is_reported_without_torch(train, tmp_path):
    result = train("--runs=2", out=tmp_path)
    script = f"""
import sys
from lit_guard.cli import main
import lit_guard.cli.sweep
assert main(["report", {str(tmp_path)!r}]) == 0
assert not {{"torch", "lightning", "torch_geometric", "wandb"}} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=REPOSITORY)
    (row,) = csv.DictReader((tmp_path / "report.csv").read_text("utf-8").splitlines())
    wanted = result["metrics"]["test/accuracy"]
    assert [float(row["mean"]), float(row["std"])] == pytest.approx([wanted["mean"], wanted["std"]], abs=1e-6)
    assert len([its for its in Page(tmp_path / "report.html").addresses if its.startswith("data:")]) == 1


def test_the_results_page_is_what_the_committed_measurements_give():
    results = results_page.Results()
    assert results_page.page(results) == (results_page.DOCS / "results.md").read_text("utf-8")
