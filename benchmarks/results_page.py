"""Writes docs/results.md and its plot from the committed measurements. It trains nothing.

python -m benchmarks.results_page
"""

from dataclasses import replace
from pathlib import Path
from typing import Any

from jinja2 import StrictUndefined, Template

from lit_guard._utils.files import atomic_path, write_text
from lit_guard.reports import charts, comparisons, layout, paper
from lit_guard.reports.curves import panels
from lit_guard.reports.entries import Entry, pool_seeds
from lit_guard.reports.protocols import NONE, Protocol, group_by
from lit_guard.reports.sources import read_file
from lit_guard.reports.text import markdown_table
from lit_guard.reports.variants import Name, format_settings

DOCS = Path(__file__).resolve().parent.parent / "docs"
DEFENSES = (NONE, "Jaccard", "SVD", "GNNGuard")
ROBUST_GCN = "RobustGCN"
#: By name, whether a protocol takes the paper's value of a setting.
PROTOCOLS = {"paper's": True, "default": False}
_GUARD = {"floor": 0.1, "bare": False, "stay_dropped": True, "pruning": True, "memory": True}


def protocol_settings(settings: dict[str, Any]) -> dict[str, tuple[Any, Any]]:
    """The keys in which the two protocols differ for this experiment, with the default value and the paper's."""
    data, defense = settings["data"], settings.get("model.defense")
    found: dict[str, tuple[Any, Any]] = {}
    if settings.get("data.attack", "").startswith("Nettack"):
        found["data.attack.surrogate"] = None, "relu"
        found["data.attack.skip_outliers"] = None, None if data == "Houses" else True
    if data == "Houses":
        found |= {"data.recount": (True, False), "trainer.min_epochs": (100, 200)}
    if data == "DiseasePathways":
        found["data.negatives"] = None, "no_disease"
    if defense == "Jaccard":
        found["model.defense.threshold"] = 0.01, "auto"
    if defense == "SVD":
        found["model.defense.rank"] = 15, "auto"
    if settings["model.backbone"] == "GIN" and defense in (None, "Jaccard", "SVD"):
        is_global = data in ("Cora", "Citeseer") and "data.attack.num_targets" not in settings
        if defense == "SVD" and is_global:
            found |= {"model.backbone_args.aggr": (None, "mean"), "model.defense.binary_at": (None, 0.2)}
        else:
            found["model.backbone_args.norm"] = None, "layer"
    return found


def _follows(settings: dict[str, Any], papers: bool) -> bool:
    wanted = {key: values[papers] for key, values in protocol_settings(settings).items()}
    if settings["model.backbone"] == "GIN":  # the settings that were tried and not chosen
        wanted = {"model.backbone_args.norm": None, "model.backbone_args.aggr": None} | wanted
    return all(settings.get(key) == value for key, value in wanted.items())


def _guard_remark(settings: dict[str, Any]) -> str:
    own = {key: settings.get(f"model.defense.{key}", usual) for key, usual in _GUARD.items()}
    return format_settings({key: value for key, value in own.items() if value != _GUARD[key]})


def _spread(entry: Entry) -> str:
    return layout.number(entry.mean) + f" ± {layout.number(entry.std)}" * (len(entry.runs) > 1)


def _plainly_named(entry: Entry) -> Entry:
    """The text says what a protocol's settings are, so only a variant of the guard has a remark."""
    dataset, attack, rate, backbone, defense = entry.protocol
    remark = _guard_remark(entry.settings)
    names = Name(dataset.kind), Name(attack.kind), rate, Name(backbone.kind), Name(defense.kind, remark)
    return replace(entry, protocol=Protocol(*names))


class Results:
    """What the page's template may ask for."""

    def __init__(self, folder: Path = DOCS) -> None:
        self.measurements = read_file(folder / "measurements.json")
        #: The runs that trace a gap to the paper: other graphs, and baselines in other forms.
        self.gaps = read_file(folder / "gaps.json")
        self.entries = {name: self._pooled(papers) for name, papers in PROTOCOLS.items()}

    def _pooled(self, papers: bool) -> list[Entry]:
        entries = pool_seeds([its for its in self.measurements if _follows(its.settings, papers)])[0]
        paper.attach_figures(entries)
        return sorted(map(_plainly_named, entries), key=lambda entry: entry.protocol.order())

    def select(
        self, variants: bool = False, rates: Any = None, protocol: str = "paper's", **kinds: Any
    ) -> list[Entry]:
        """By the class of the dataset, attack, backbone or defense: a name, or several with spaces between."""
        return [
            entry
            for entry in self.entries[protocol]
            if all(getattr(entry.protocol, part).kind in wanted.split() for part, wanted in kinds.items())
            and (rates is None or entry.protocol.rate in rates)
            and (variants or not entry.protocol.defense.remark)
        ]

    def figure(self, wanted: dict[str, Any], metric: str = "test/accuracy") -> str:
        """For the text: the one experiment that has these settings, and the whole guard if any."""
        (entry,) = pool_seeds(
            [
                its
                for its in self.measurements
                if all(its.settings.get(key) == value for key, value in wanted.items())
                and not _guard_remark(its.settings)
            ],
            metric,
        )[0]
        return _spread(entry)

    def gap(self, metric: str | None = None, **wanted: Any) -> str:
        """The one entry of `gaps` with these settings, each named by the last part of its key."""

        def fits(settings: dict[str, Any]) -> bool:
            short = {key.rpartition(".")[2]: value for key, value in settings.items()}
            return all(short.get(name) == value for name, value in wanted.items())

        (entry,) = pool_seeds([its for its in self.gaps if fits(its.settings)], metric)[0]
        return _spread(entry)

    def spread(self, **wanted: Any) -> str:
        (entry,) = self.select(**wanted)
        return _spread(entry)

    def table(self, defenses: tuple[str, ...] = DEFENSES, **wanted: Any) -> str:
        """Defenses side by side. RobustGCN, a model of its own, has a row."""
        entries = self.select(**wanted)
        entries += [
            gap
            for row in group_by(entries, comparisons.comparison_key).values()
            for gap in _gaps(row, defenses)
        ]
        rows = [
            _as_model(entry) for entry in entries if entry.protocol.defense.kind in (*defenses, ROBUST_GCN)
        ]
        return markdown_table(comparisons.comparison(sorted(rows, key=lambda entry: entry.protocol.order())))

    def rate_table(self, **wanted: Any) -> str:
        return markdown_table(comparisons.comparison(self.select(**wanted)))

    def both_protocols(self) -> str:
        """A row for each of the GCN's experiments that ran by default too, with both figures in a cell."""
        defenses = (*DEFENSES, "RepairGuard")
        papers, defaults = (
            {entry.protocol: entry for entry in self.select(protocol=name, backbone="GCN", rates=[None, 0.2])}
            for name in PROTOCOLS
        )
        table = layout.Table("", ["Dataset", "Attack", "No defense", *defenses[1:]])
        for plain in defaults:
            if plain.defense.kind == NONE:
                cells = [
                    " / ".join(
                        layout.number(its[key].mean) if key in its else "–" for its in (papers, defaults)
                    )
                    for key in (plain._replace(defense=Name(kind)) for kind in defenses)
                ]
                threat = plain.threat.replace("Published", "")
                table.rows.append([layout.Field(text) for text in (str(plain.dataset), threat, *cells)])
        return markdown_table(table)

    def ablation(self, **wanted: Any) -> str:
        tables = comparisons.ablation_tables(self.select(variants=True, defense="GNNGuard", **wanted))
        whole = layout.Table("", ["Variant"], [row[:1] for row in tables[0].rows])
        for table in tables:
            dataset = table.title.rpartition(" ")[2]
            whole.header += [
                f"{dataset}, {name.partition(':')[0]}".replace("Published", "") for name in table.header[1:]
            ]
            by_variant = {row[0]: row[1:] for row in table.rows}
            for row in whole.rows:
                row += by_variant[row[0]]
        return markdown_table(whole)


def _gaps(row: list[Entry], defenses: tuple[str, ...]) -> list[Entry]:
    """Empty entries for the defenses that a row lacks, so that it says so beside the paper's figure."""
    first, present = row[0], {entry.protocol.defense.kind for entry in row}
    settings = {key: value for key, value in first.settings.items() if not key.startswith("model.defense")}
    gaps = [
        Entry(first.protocol._replace(defense=Name(kind)), settings, first.metric)
        for kind in defenses
        if kind not in present and comparisons.applies(first.protocol.backbone.kind, kind)
    ]
    paper.attach_figures(gaps)
    return gaps


def _as_model(entry: Entry) -> Entry:
    if entry.protocol.defense.kind != ROBUST_GCN:
        return entry
    return replace(entry, protocol=entry.protocol._replace(backbone=Name(ROBUST_GCN), defense=Name(NONE)))


def page(results: Results) -> str:
    source = Path(__file__).with_suffix(".md.j2").read_text("utf-8")
    return Template(source, undefined=StrictUndefined, keep_trailing_newline=True).render(results=results)


def main() -> None:
    results = Results()
    write_text(DOCS / "results.md", page(results))
    curves = panels(
        results.select(dataset="Cora Citeseer", attack="none PublishedMettack", backbone="GCN MLP")
    )
    titled = [panel._replace(title=panel.title.replace("Published", "")) for panel in curves]
    with atomic_path(DOCS / "images" / "accuracy-against-rate.png") as temporary:
        temporary.write_bytes(charts.render(charts.rate_chart(titled), "png"))


if __name__ == "__main__":
    main()
