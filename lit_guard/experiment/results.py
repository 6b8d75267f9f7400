"""`result.json`: reading it and showing it. This module loads nothing heavy."""

from collections.abc import Container
from fnmatch import filter as matching
from pathlib import Path
from statistics import pstdev
from typing import Any

from lit_guard._utils.console import format_count
from lit_guard._utils.files import read_versioned

FORMAT = 1
#: What a sweep leaves in the folder of an experiment that failed, and its format.
FAILURE, FAILURE_FORMAT = "failure.json", 1
#: The first of these that a result has stands for it.
_HEADLINES = ("target/accuracy", "test/accuracy", "test/roc_auc", "test/micro_f1")
_SHOWN = (
    *("test/accuracy", "test/clean_accuracy", "test/roc_auc", "test/clean_roc_auc", "test/average_precision"),
    *("test/hits@*", "test/micro_f1", "test/macro_f1", "test/threshold"),
)
#: What stands beside a metric, if the result has it.
_BASELINES = {
    "test/accuracy": {"test/majority_share": "the majority class's share"},
    "test/roc_auc": {
        "test/features_roc_auc": "features alone",
        "test/neighbours_roc_auc": "common neighbours",
    },
}
_MAX_CLASSES_SHOWN = 10


def read_result(path: Path) -> dict[str, Any]:
    return read_versioned(path, FORMAT)


def headline_metric(metrics: Container[str], targeted: bool = True) -> str:
    """Return the metric that stands for a result with these: in progress lines, sweeps and reports."""
    return next((name for name in _HEADLINES[not targeted :] if name in metrics), "test/accuracy")


def flat_config(config: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Flatten a config to dotted keys, as on the command line: `data.attack`, `data.attack.rate`."""
    flat: dict[str, Any] = {}
    for key, value in config.items():
        if isinstance(value, dict) and "class_path" in value:
            flat[f"{prefix}{key}"] = value["class_path"]
            beside = {name: its for name, its in value.items() if name not in ("class_path", "init_args")}
            flat |= flat_config(value.get("init_args", {}) | beside, f"{prefix}{key}.")
        elif isinstance(value, dict):
            flat |= flat_config(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def is_evasion(flat: dict[str, Any]) -> bool:
    """Whether a flat config has an attack that comes after training. With no attack, the time is of no account."""
    return flat.get("data.attack_time") == "evasion" and bool(
        flat.get("data.attack") or flat.get("data.edges_file")
    )


def labels_of(config: dict[str, Any]) -> dict[str, Any]:
    """Return what runs are compared by: dataset, backbone, defense, attack, rate and any unusual `setting`."""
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
    # An exact number of flips or nodes overrides the rate.
    has_exact_budget = any(flat.get(f"data.attack.{key}") is not None for key in ("num_flips", "num_nodes"))
    rate = None if has_exact_budget else flat.get("data.attack.rate")
    task = [flat["model"].rpartition(".")[2]] if flat.get("model") else []
    if setting := task + ["evasion"] * is_evasion(flat) + ["inductive"] * bool(flat.get("data.inductive")):
        labels["setting"] = ", ".join(setting)
    return labels | {"rate": rate if flat.get("data.attack") else 0.0}


def title_of(labels: dict[str, Any]) -> str:
    defense = "no defense" if labels["defense"] == "none" else labels["defense"]
    attack = "clean" if labels["attack"] == "none" else labels["attack"]
    rate = f" {labels['rate'] * 100:g}%" if labels["rate"] else ""
    setting = f" ({labels['setting']})" if "setting" in labels else ""
    return f"{labels['backbone']} with {defense} on {labels['dataset']}, {attack}{rate}{setting}"


def summary_table(result: dict[str, Any]) -> str:
    metrics, runs = result["metrics"], format_count(len(result["seeds"]), "run")
    device = f" on {result['device']}" if "device" in result else ""
    lines = [f"{title_of(result['labels'])}: mean ± standard deviation of {runs}{device}"]
    validation = headline_metric(metrics, targeted=False).replace("test/", "val/")
    for pattern in (*_SHOWN, validation, "target/accuracy", "target/clean_accuracy"):
        for name in matching(metrics, pattern):
            baselines = _BASELINES.get(name, {}).items()
            beside = [f"{text}: {metrics[its]['mean']:.3f}" for its, text in baselines if its in metrics]
            if name == "test/average_precision" and "positive_class" in result:
                beside.append(f"of class {_escape_name(result['positive_class'])}")
            score = f"{metrics[name]['mean']:.3f} ± {metrics[name]['std']:.3f}"
            lines.append(f"  {name:<24}{score}" + f"  ({'; '.join(beside)})" * bool(beside))
    if result.get("monitor") not in (None, validation.removeprefix("val/")) or result.get(
        "class_weights"
    ) not in (None, "equal"):
        lines.append(
            f"  Class weights: {result['class_weights']}. The epoch was picked by val/{result['monitor']}."
        )
    folds = [its["metrics"] for name, its in result.get("tasks", {}).items() if name.startswith("fold ")]
    if scores := [its["test/accuracy"]["mean"] for its in folds if "test/accuracy" in its]:
        lines.append(
            f"  Each run is the mean of {len(scores)} folds, whose test/accuracy varies by ± {pstdev(scores):.3f}."
        )
    by_class = "split" in result and "tasks" not in result and matching(metrics, "test/precision/*")
    lines += _member_table(metrics) + [f"  {sentence}" for sentence in result.get("findings", [])]
    return "\n".join(lines + (_class_table(result) if by_class else []))


def _member_table(metrics: dict[str, Any]) -> list[str]:
    """Return a row for each member of an ensemble, the heaviest first."""
    rows: dict[str, dict[str, float]] = {}
    for name in matching(metrics, "members/*/*"):
        _, member, column = name.split("/", 2)
        rows.setdefault(member, {})[column] = metrics[name]["mean"]
    if not rows:
        return []
    columns = [its for its in next(iter(rows.values())) if any(row.get(its) for row in rows.values())]
    lines = [f"  {'member':<16}" + "".join(f"{column:>15}" for column in columns)]
    for member, row in sorted(rows.items(), key=lambda pair: -pair[1].get("weight", 0)):
        lines.append(f"  {member:<16}" + "".join(f"{row.get(column, 0):15.3f}" for column in columns))
    return lines


def _class_table(result: dict[str, Any]) -> list[str]:
    split = result["split"]
    names = list(split["train"])
    if len(names) > _MAX_CLASSES_SHOWN:  # the rarest, since those go wrong
        names = sorted(names, key=split["train"].get)[:_MAX_CLASSES_SHOWN]
    rows = [["class", *split, "precision", "recall"]]
    for name in names:
        scores = (result["metrics"].get(f"test/{kind}/{name}") for kind in ("precision", "recall"))
        counts = (f"{part[name]:,}" for part in split.values())
        rows.append([_escape_name(name), *counts, *(f"{its['mean']:.3f}" if its else "" for its in scores)])
    width = max(len(row[0]) for row in rows)
    lines = [f"  {name:<{width}}{''.join(cell.rjust(11) for cell in cells)}" for name, *cells in rows]
    more = len(split["train"]) - len(names)
    return lines + [f"  and {more:,} larger classes, in result.json"] * bool(more)


def _escape_name(name: str) -> str:
    return name[:30] if name.isprintable() else ascii(name)[:30]
