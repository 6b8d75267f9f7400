"""Writes docs/results.md and its plot from the committed measurements. It trains nothing.

python -m benchmarks.results_page
"""

from dataclasses import replace
from pathlib import Path
from typing import Any

from jinja2 import StrictUndefined, Template

from lit_guard.files import atomic_path, write_text
from lit_guard.reports import charts, comparisons, layout, paper
from lit_guard.reports.curves import panels
from lit_guard.reports.entries import NONE, Entry, grouped, pooled
from lit_guard.reports.sources import read_file
from lit_guard.reports.text import markdown_table
from lit_guard.reports.variants import Name

DOCS = Path(__file__).resolve().parent.parent / "docs"
BACKBONES = ("GCN", "GAT", "GIN", "JKNet", "GraphSAINT")
DEFENSES = (NONE, "Jaccard", "SVD", "GNNGuard", "RepairGuard")
ROBUST_GCN = "RobustGCN"


class Results:
    """What the page's template may ask for."""

    def __init__(self, path: Path) -> None:
        self.measurements = read_file(path)
        self.entries = self._pooled(houses=False) + self._pooled(houses=True)
        paper.set_beside(self.entries)

    def _pooled(self, houses: bool) -> list[Entry]:
        """Apart, because on Houses the paper's GNNGuard is the one that compares graphlets."""
        return pooled([its for its in self.measurements if (its.settings["data"] == "Houses") == houses])[0]

    def select(self, variants: bool = False, rates: Any = None, **kinds: Any) -> list[Entry]:
        """By the class of the dataset, attack, backbone or defense: a name, or several with spaces between."""
        return [
            entry
            for entry in self.entries
            if all(getattr(entry.protocol, part).kind in wanted.split() for part, wanted in kinds.items())
            and (rates is None or entry.protocol.rate in rates)
            and (variants or not (entry.protocol.defense.remark or entry.protocol.backbone.remark))
        ]

    def mean(self, dataset: str, attack: str, defense: str, backbone: str = "GCN") -> str:
        """One figure for the text, at 20% if the attack has a rate. A name may have a remark."""
        (entry,) = (
            entry
            for entry in self.select(True, [None, 0.2], dataset=dataset, attack=attack)
            if (str(entry.protocol.defense), str(entry.protocol.backbone)) == (defense, backbone)
        )
        return layout.number(entry.mean)

    def table(self, defenses: tuple[str, ...] = DEFENSES, **wanted: Any) -> str:
        """Defenses side by side. RobustGCN, a model of its own, has a row."""
        entries = self.select(**wanted)
        entries += [
            gap for row in grouped(entries, comparisons.contest).values() for gap in _gaps(row, defenses)
        ]
        rows = [
            _as_model(entry) for entry in entries if entry.protocol.defense.kind in (*defenses, ROBUST_GCN)
        ]
        rows.sort(
            key=lambda entry: entry.protocol._replace(dataset=Name(entry.protocol.dataset.kind)).order()
        )
        return markdown_table(comparisons.comparison(rows))

    def rate_table(self, **wanted: Any) -> str:
        return markdown_table(comparisons.comparison(self.select(**wanted)))

    def ablation(self, defense: str) -> str:
        (table,) = comparisons.ablations(self.select(variants=True, defense=defense))
        table.header = [
            name.removesuffix(": test accuracy").replace("Published", "") for name in table.header
        ]
        return markdown_table(table)

    def absent(self, dataset: str, **wanted: Any) -> str:
        """The rows of the paper's table that have no result here at all."""
        missing = {}
        for name in dataset.split():
            ran = [_as_model(entry).protocol.backbone.kind for entry in self.select(dataset=name, **wanted)]
            models = [model for model in (*BACKBONES, ROBUST_GCN, "MLP") if model not in ran]
            if models:
                missing[name] = f" with {_listed(models)}" if ran else ""
        groups = grouped(missing, missing.__getitem__)
        return (
            f"Not run: {'; '.join(_listed(names) + models for models, names in groups.items())}."
            if groups
            else ""
        )


def _listed(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _gaps(row: list[Entry], defenses: tuple[str, ...]) -> list[Entry]:
    """Empty entries for the defenses that a row lacks, so that it says so beside the paper's figure."""
    first, present = row[0], {entry.protocol.defense.kind for entry in row}
    settings = {key: value for key, value in first.settings.items() if not key.startswith("model.defense")}
    gaps = [
        Entry(first.protocol._replace(defense=Name(kind)), settings, first.metric)
        for kind in defenses
        if kind not in present and comparisons.applies(first.protocol.backbone.kind, kind)
    ]
    paper.set_beside(gaps)
    return gaps


def _as_model(entry: Entry) -> Entry:
    """With short names. The text says which diseases ran."""
    protocol = entry.protocol._replace(dataset=Name(entry.protocol.dataset.kind))
    if protocol.defense.kind == ROBUST_GCN:
        protocol = protocol._replace(backbone=Name(ROBUST_GCN), defense=Name(NONE))
    return replace(entry, protocol=protocol)


def page(results: Results) -> str:
    source = Path(__file__).with_suffix(".md.j2").read_text("utf-8")
    return Template(source, undefined=StrictUndefined, keep_trailing_newline=True).render(results=results)


def main() -> None:
    results = Results(DOCS / "measurements.json")
    write_text(DOCS / "results.md", page(results))
    curves = panels(
        results.select(dataset="Cora Citeseer", attack="none PublishedMettack", backbone="GCN MLP")
    )
    titled = [panel._replace(title=panel.title.replace("Published", "")) for panel in curves]
    with atomic_path(DOCS / "images" / "accuracy-against-rate.png") as temporary:
        temporary.write_bytes(charts.rendered(charts.rate_chart(titled), "png"))


if __name__ == "__main__":
    main()
