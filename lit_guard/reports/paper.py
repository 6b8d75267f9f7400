"""The accuracies that the GNNGuard paper reports, and which of our entries each stands beside."""

from functools import cache
from pathlib import Path
from typing import Any

import yaml

from lit_guard.reports.entries import Entry
from lit_guard.reports.measurements import TARGET, TEST

#: A gap to the paper that is larger than this is marked.
TOLERANCE = 0.03


@cache
def _content() -> dict[str, Any]:
    return yaml.safe_load(Path(__file__).with_name("paper.yaml").read_bytes())


@cache
def figures() -> dict[tuple[str, float | None, str, str, str], float]:
    """Return the paper's accuracies by attack, rate, dataset, backbone and column."""
    return {
        (table["attack"], table.get("rate"), dataset, backbone, column): value / 1000
        for table in _content()["tables"]
        for dataset, rows in table["thousandths"].items()
        for backbone, row in rows.items()
        for column, value in zip(table["columns"], row, strict=True)
    }


def figure_for(entry: Entry) -> float | None:
    """Return the paper's accuracy for an entry, or None if the paper did not run that experiment."""
    content, protocol = _content(), entry.protocol
    if entry.forges or entry.settings.keys() & {"data.attack_time", "data.inductive"}:
        return None
    attack = content["same_attacks"].get(protocol.attack.kind, protocol.attack.kind)
    wanted = content["settings"] | content["settings_on"].get(protocol.dataset.kind, {})
    if entry.settings.get("data.recount") is False:  # the features are the paper's graphlet vectors
        wanted = wanted | {"model.defense.similarity": "cosine"}
    column = protocol.defense.kind
    for name, changed in content["ablations"].items():
        if column == "GNNGuard" and all(entry.settings.get(key) == value for key, value in changed.items()):
            column, wanted = name, wanted | changed
    if protocol.defense.kind != "GNNGuard":
        wanted = {key: value for key, value in wanted.items() if not key.startswith("model.defense.")}
    if any(entry.settings.get(key, value) != value for key, value in wanted.items()):
        return None
    if entry.metric != (TARGET if attack.startswith("Nettack") else TEST):
        return None
    return figures().get((attack, protocol.rate, protocol.dataset.kind, protocol.backbone.kind, column))


def attach_figures(entries: list[Entry]) -> None:
    for entry in entries:
        entry.paper = figure_for(entry)


def differs(entry: Entry) -> bool:
    return bool(entry.scores) and entry.paper is not None and abs(entry.mean - entry.paper) > TOLERANCE + 1e-6
