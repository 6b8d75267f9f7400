"""One model for ten diseases against one for each: python -m benchmarks.diseases [--runs 5] [--defense GNNGuard]

Run n has seed n for the split and the weights. The times are CPU seconds, with the network loaded beforehand.
"""

import argparse
import time
from statistics import fmean, pstdev

import lit_guard
from datamodules import DiseasePathways
from lit_guard._utils.console import silence

CONFIGS = {"disease_multilabel.yaml": True, "disease.yaml": None}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--defense", default="GNNGuard")
    given = parser.parse_args()
    found: dict[str, list[tuple[float, float]]] = {config: [] for config in CONFIGS}
    for seed in range(given.runs):
        for config, multilabel in CONFIGS.items():
            with silence():
                data = DiseasePathways(multilabel=multilabel, seed=seed)
                data.clean()
                defense, started = None if given.defense == "none" else given.defense, time.process_time()
                result = lit_guard.train(config, data, defense=defense, seed_everything=seed)
            found[config].append((result.metrics["test/roc_auc"].mean, time.process_time() - started))
            print(
                f"{config}, seed {seed}: ROC AUC {found[config][-1][0]:.3f} in {found[config][-1][1]:.1f} s",
                flush=True,
            )
    for config, rows in found.items():
        scores, seconds = zip(*rows, strict=True)
        print(
            f"{config}: ROC AUC {fmean(scores):.3f} ± {pstdev(scores):.3f},",
            f"{fmean(seconds):.1f} ± {pstdev(seconds):.1f} s",
        )


if __name__ == "__main__":
    main()
