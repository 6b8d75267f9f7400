"""The files beside `result.json` that need no W&B: the metrics, the targets and the histograms."""

import json
from pathlib import Path
from statistics import fmean
from typing import Any

from lit_guard._utils.files import atomic_path, write_csv, write_json
from lit_guard.callbacks.coefficients import numbers_of


def write_outputs(folder: Path, result: dict[str, Any], records: list[dict[str, Any]]) -> None:
    _write_metrics(folder / "metrics.csv", history_rows(records))
    if "targets" in result:
        _write_targets(folder / "targets.csv", result["targets"])
    if result["histograms"]:
        _draw_histograms(folder / "coefficients.png", result["histograms"])
    # Last, since it marks the experiment as finished.
    write_json(folder / "result.json", result)


def history_rows(records: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Return a row an epoch, then a row `best` with the scores of the weights that were tested."""
    return [
        {"task": record["task"], "seed": record["seed"], "epoch": None} | numbers_of(row)
        for record in records
        if record["target"] is None
        for row in [*record["history"], {"epoch": "best", **record["metrics"]}]
    ]


def _write_metrics(path: Path, rows: list[dict[str, Any]]) -> None:
    columns = list(dict.fromkeys(name for row in rows for name in row))
    write_csv(path, columns, ([row.get(name) for name in columns] for row in rows))


def _write_targets(path: Path, targets: list[dict[str, Any]]) -> None:
    plain = ["task", "id", "label", "degree", "flips"]
    rows = (
        [
            *(target[name] for name in plain),
            fmean(target["margin_before"]) if target["margin_before"] else None,
            fmean(target["margin_after"]),
            fmean(margin > 0 for margin in target["margin_after"]),
            json.dumps(target["notes"], ensure_ascii=False) if target["notes"] else None,
        ]
        for target in targets
    )
    write_csv(path, [*plain, "margin_before", "margin_after", "accuracy", "notes"], rows)


def _draw_histograms(path: Path, histograms: dict[str, list[int]]) -> None:
    from matplotlib.figure import Figure

    layers = [name.split("/")[1] for name in histograms if name.endswith("/coefficients")]
    columns = min(len(layers), 4)
    rows = -(-len(layers) // columns)
    figure = Figure(figsize=(4 * columns, 3 * rows))
    # Fixed margins and places, since working them out takes longer than a small graph's training.
    figure.subplots_adjust(left=0.17 / columns, right=1 - 0.04 / columns, wspace=0.28)
    figure.subplots_adjust(bottom=0.17 / rows, top=1 - 0.1 / rows, hspace=0.45)
    for number, layer in enumerate(layers, start=1):
        axes = figure.add_subplot(rows, columns, number)
        known = f"guard/{layer}/forged" in histograms
        for kind, colour in [("real", "C0"), ("forged", "C3")] if known else [("coefficients", "C0")]:
            counts = histograms[f"guard/{layer}/{kind}"]
            total = max(sum(counts), 1)
            edges = [index / len(counts) for index in range(len(counts) + 1)]
            label = f"{kind} edges" if known else "all edges"
            axes.stairs(
                [count / total for count in counts], edges, fill=True, alpha=0.55, color=colour, label=label
            )
        axes.set_title(f"Layer {number}", y=1)
        axes.set(xlabel="defense coefficient ω", ylabel="share of the edges", xticks=[0, 0.5, 1])
        axes.locator_params("y", nbins=3)
        axes.xaxis.set_label_coords(0.5, -0.12)
        axes.yaxis.set_label_coords(-0.15, 0.5)
        axes.legend(loc="upper right")
    with atomic_path(path) as temporary:
        figure.savefig(temporary, dpi=110, pil_kwargs={"compress_level": 3})
