"""The signs of a weak attack, and that `train` and the report show them."""

import subprocess
import sys

import pytest
import torch
from torch_geometric.data import Data

import lit_guard
from lit_guard import LitGuardError
from lit_guard.attacks import Flips, GlobalAttack
from lit_guard.experiment.attack_checks import Outcome, check_attacks
from lit_guard.reports.checks import attack_warnings
from lit_guard.reports.entries import pool_seeds
from lit_guard.reports.measurements import Measurement
from tests.evaluation.small import small_data

BRIEF = {"runs": 1, "max_epochs": 3, "min_epochs": 0, "defense": None}


@pytest.mark.parametrize(
    ("doubtful", "sound", "words"),
    [
        (
            [Outcome("A", 0.7, 0.1, flips=60, notes={"unspent": 40})],
            [Outcome("A", 0.7, 0.1, flips=90, notes={"unspent": 10})],
            "40% of its budget unspent",
        ),
        (
            [Outcome("A", 0.7, 0.1, flips=0, notes={"unspent": 9})],
            [Outcome("A", 0.0, 0.1, flips=1, notes={"unspent": 9})],
            "100% of its budget",
        ),
        (
            [Outcome("A", 0.75, 0.1, "gradient"), Outcome("B", 0.6, 0.1, "search")],
            [Outcome("A", 0.45, 0.1, "gradient"), Outcome("B", 0.4, 0.1, "search")],
            "B at 10% beats the model's own gradient",
        ),
        (
            [Outcome("A", 0.75, 0.1, "gradient"), Outcome("B", 0.6, 0.1, "transfer")],
            [Outcome("A", 0.75, 0.1, "gradient"), Outcome("B", 0.6, 0.2, "transfer")],
            "beats",
        ),
        (
            [Outcome("A", 0.6, 0.1), Outcome("A", 0.7, 0.2)],
            [Outcome("A", 0.6, 0.1), Outcome("B", 0.7, 0.2)],
            "More budget does less harm",
        ),
        ([Outcome("DICE", 0.9, 0.1)], [Outcome("DICE", 0.81, 0.1)], "rises from 0.800 to 0.900"),
    ],
)
def test_each_sign_is_told_from_its_harmless_twin(doubtful, sound, words):
    (warning,) = check_attacks(doubtful, clean=0.8)
    assert words in warning
    assert check_attacks(sound, clean=0.8) == []


class Cuts(GlobalAttack):
    def __init__(self, rate, count):
        self.rate, self.count = rate, count

    def flips(self, graph, seed):
        edges = graph.edge_index[:, graph.edge_index[0] < graph.edge_index[1]][:, : self.count]
        return Flips(torch.cat([edges, edges.flip(0)], dim=1))


def test_train_holds_a_users_attack_to_its_rate():
    with pytest.raises(LitGuardError, match="Cuts made 61 flips, but its budget is 60"):
        lit_guard.train(data=small_data(), attack=Cuts(0.1, 61), **BRIEF)
    full, idle = (lit_guard.train(data=small_data(), attack=Cuts(0.1, count), **BRIEF) for count in (60, 6))
    assert full["attack"]["flips"] == 60
    assert [any("unspent" in warning for warning in its.warnings) for its in (full, idle)] == [False, True]


def test_train_says_when_dice_gives_the_labels_away():
    torch.manual_seed(0)
    edges = torch.randint(600, (2, 3000))
    rare = Data(
        torch.rand(600, 4), torch.cat([edges, edges.flip(0)], dim=1), y=(torch.arange(600) < 90).long()
    )
    results = [
        lit_guard.train(data=data, attack=attack, **BRIEF)
        for data, attack in ((rare, "DICE"), (rare, "Random"), (small_data(), "DICE"))
    ]
    assert [any("help the model" in text for text in its.warnings) for its in results] == [True, False, False]


def test_a_report_compares_the_attacks_of_one_threat():
    def measured(attack, score, rate=0.2, **more):
        settings = {"data": "Cora", "model.backbone": "GCN", **more}
        settings |= {"data.attack": attack, "data.attack.rate": rate} if attack else {}
        return Measurement(settings, [0], {"test/accuracy": [score]}, "clean", f"{attack}{rate}{more}")

    def warnings(*measurements):
        return attack_warnings(pool_seeds([measured(None, 0.8), *measurements])[0])

    late = {"data.attack_time": "evasion"}
    gradient = measured("WhiteBoxPRBCD", 0.79, **late)
    assert warnings(gradient, measured("PRBCD", 0.5)) == []
    assert "beats" in warnings(gradient, measured("Evolutionary", 0.5, **late))[0]
    assert "helps" in warnings(measured("DICE", 0.9))[0]
    assert "less harm" in warnings(measured("PRBCD", 0.5, 0.1), measured("PRBCD", 0.7))[0]


def test_the_checks_load_no_torch():
    code = "import sys, lit_guard.reports.checks; assert 'torch' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
