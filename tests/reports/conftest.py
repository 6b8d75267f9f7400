import csv
import json
from itertools import count
from pathlib import Path

import pytest

from lit_guard.cli import main
from tests.reports.helpers import METTACK, slot


@pytest.fixture
def put(tmp_path):
    """Writes a result with the parts that a report reads."""
    numbers = count()

    def write(scores, defense=None, attack=METTACK, backbone="GCN", first_seed=0, **more):
        metric = "target/accuracy" if "targets" in more else "test/accuracy"
        model = {"backbone": backbone, "defense": slot(defense) if isinstance(defense, str) else defense}
        config = {"out": f"/home/me/{next(numbers)}", "model": model, "seed_everything": first_seed}
        config["data"] = slot(
            more.pop("dataset", "Cora"), attack=attack, root="/home/me", **more.pop("data", {})
        )
        config["trainer"] = {"max_epochs": more.pop("max_epochs", 200)}
        result = {"format": 1, "config": config, "seeds": list(range(first_seed, first_seed + len(scores)))}
        result["metrics"] = {metric: {"runs": scores}}
        result["graph"] = {"hash": more.pop("poisoned", "a" * 64), "clean_hash": more.pop("clean", "b" * 64)}
        path = tmp_path / "deep" / Path(config["out"]).name / "result.json"
        path.parent.mkdir(parents=True)
        path.write_text(json.dumps(result | more))
        return path

    return write


@pytest.fixture
def report(tmp_path):
    def run(*options):
        assert main(["report", str(tmp_path), *options]) == 0
        return list(csv.DictReader((tmp_path / "report.csv").read_text("utf-8").splitlines()))

    return run
