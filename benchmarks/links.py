"""Link prediction under attack: python -m benchmarks.links [--data Cora Citeseer] [--cases clean PRBCD] [--runs 5]

Each cell is `cora_links.yaml` with another dataset, defense and attack. It prints the test ROC AUC.
"""

import argparse
from typing import Any

import lit_guard
from lit_guard._utils.console import silence
from lit_guard.attacks import PRBCD, Random, WhiteBoxPRBCD
from lit_guard.attacks.transfer.prbcd import EvadingPRBCD

DEFENSES = ("none", "Jaccard", "GNNGuard", "AutoGuard")
CASES: dict[str, dict[str, Any]] = {
    "clean": {},
    "PRBCD": {"attack": PRBCD()},
    "sparing": {"attack": EvadingPRBCD()},  # poisons too, but aims at the test pairs alone
    "evasion": {"attack": WhiteBoxPRBCD(), "attack_time": "evasion"},
    "Random": {"attack": Random()},
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", nargs="+", default=["Cora", "Citeseer"])
    parser.add_argument("--cases", nargs="+", default=list(CASES), choices=list(CASES))
    parser.add_argument("--defenses", nargs="+", default=DEFENSES)
    parser.add_argument("--runs", type=int, default=5)
    given = parser.parse_args()
    for case in given.cases:
        for data in given.data:
            for defense in given.defenses:
                options: dict[str, Any] = CASES[case] | {"defense": None if defense == "none" else defense}
                with silence():
                    metrics = lit_guard.train("cora_links.yaml", data, runs=given.runs, **options).metrics
                test = metrics["test/roc_auc"]
                names = (
                    "val/roc_auc",
                    "test/average_precision",
                    "test/features_roc_auc",
                    "test/neighbours_roc_auc",
                )
                others = ", ".join(f"{name} {metrics[name].mean:.3f}" for name in names)
                print(f"{data} {case} {defense}: {test.mean:.3f} ± {test.std:.3f} ({others})", flush=True)


if __name__ == "__main__":
    main()
