"""docs/your-graph.md, command by command."""

import shlex

import pandas as pd
from sklearn.metrics import precision_score, roc_auc_score

from lit_guard.cli import main
from tests.scoring.bank import bank, export
from tests.test_docs import ROOT, blocks

SHORTER = {
    "train": ["--trainer.max_epochs=20", "--trainer.min_epochs=0"],
    "evaluate": ["--rate=0"],
}


def test_the_guide_goes_from_an_export_to_next_months_scores(tmp_path, monkeypatch, capsys):
    page = ROOT / "docs" / "your-graph.md"
    monkeypatch.chdir(tmp_path)
    headers = [block.splitlines()[0].split(",") for block in blocks(page, "csv")]
    accounts, transfers = bank(600, signal=1.5)
    accounts["banned_at"] = accounts["signup_date"].where(accounts["is_fraud"] == 1)
    export(tmp_path / "bank", accounts[headers[0]], transfers[headers[1]])
    new, later = bank(600, seed=1, signal=1.5)
    export(tmp_path / "next_month", new.drop(columns="is_fraud"), later)

    said = []
    for line in "".join(blocks(page, "")).replace("\\\n", " ").splitlines():
        program, *arguments = shlex.split(line)
        assert (program, main([*arguments, *SHORTER.get(arguments[0], ())])) == ("lit-guard", 0)
        said.append(capsys.readouterr().err)

    assert ["'banned_at' may give the label away" in text for text in said] == [True, False, False, False]
    assert "warning: Column" not in said[-1]
    assert (tmp_path / "runs/worst/evaluation.html").exists()
    scores = pd.read_excel("scores.xlsx")
    assert scores["id"].tolist() == new["account_id"].tolist()
    assert roc_auc_score(new["is_fraud"], scores["probability_1"]) > 0.85
    assert abs(scores["probability_1"].mean() - new["is_fraud"].mean()) < 0.08
    assert precision_score(new["is_fraud"], scores["class"]) > 0.65
