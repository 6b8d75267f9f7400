"""`result.json`: reading it and showing it. This module loads nothing heavy."""

from pathlib import Path
from typing import Any

from lit_guard.files import read_json, require_format

FORMAT = 1
_HEADLINE = ("test/accuracy", "test/macro_f1", "val/accuracy", "target/accuracy", "target/clean_accuracy")


def read_result(path: Path) -> dict[str, Any]:
    result = read_json(path)
    require_format(path, result, FORMAT)
    return result


def flat_config(config: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """One level of dotted keys, as on the command line: `data.attack`, `data.attack.rate`."""
    flat: dict[str, Any] = {}
    for key, value in config.items():
        if isinstance(value, dict) and "class_path" in value:
            flat[f"{prefix}{key}"] = value["class_path"]
            flat |= flat_config(value.get("init_args", {}), f"{prefix}{key}.")
        elif isinstance(value, dict):
            flat |= flat_config(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def labels_of(config: dict[str, Any]) -> dict[str, Any]:
    """What runs are compared by: dataset, backbone, defense, attack and rate."""
    flat = flat_config(config)
    keys = {
        "dataset": "data",
        "backbone": "model.backbone",
        "defense": "model.defense",
        "attack": "data.attack",
    }
    labels: dict[str, Any] = {
        label: (flat.get(key) or "none").rpartition(".")[2] for label, key in keys.items()
    }
    # An exact number of flips overrides the rate.
    rate = flat.get("data.attack.rate") if flat.get("data.attack.num_flips") is None else None
    return labels | {"rate": rate if flat.get("data.attack") else 0.0}


def title_of(labels: dict[str, Any]) -> str:
    defense = "no defense" if labels["defense"] == "none" else labels["defense"]
    attack = "clean" if labels["attack"] == "none" else labels["attack"]
    rate = f" {labels['rate'] * 100:g}%" if labels["rate"] else ""
    return f"{labels['backbone']} with {defense} on {labels['dataset']}, {attack}{rate}"


def summary_table(result: dict[str, Any]) -> str:
    runs = len(result["seeds"])
    lines = [f"{title_of(result['labels'])}: mean ± standard deviation of {runs} run{'s' * (runs != 1)}"]
    for name in _HEADLINE:
        if metric := result["metrics"].get(name):
            lines.append(f"  {name:<22}{metric['mean']:.3f} ± {metric['std']:.3f}")
    return "\n".join(lines)
