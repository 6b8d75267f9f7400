"""The package, the command, a result and the citation share one version."""

from pathlib import Path

import yaml

import lit_guard
from lit_guard.cli import main


def test_one_version_everywhere(train, capsys):
    assert main(["--version"]) == 0
    printed = capsys.readouterr().out.strip()
    cited = yaml.safe_load((Path(__file__).parents[1] / "CITATION.cff").read_text("utf-8"))["version"]
    assert printed == cited == train()["versions"]["lit-guard"] == lit_guard.__version__
