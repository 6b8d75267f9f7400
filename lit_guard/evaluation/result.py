"""What `evaluate` returns, and the files that it writes. This module loads nothing heavy."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lit_guard._utils.display import html_of
from lit_guard._utils.files import write_csv, write_frame, write_json, write_text
from lit_guard._utils.folders import stage_files

if TYPE_CHECKING:
    from pandas import DataFrame
    from torch_geometric.data import Data

FORMAT = 1
PAGE = "evaluation.html"
OUTPUTS = (PAGE, "evaluation.json", "attacks.csv", "flips.csv", "curve.png")


@dataclass(frozen=True, repr=False)
class Evaluation:
    """What `evaluate` returns. Every figure is the real model's, on a graph within the budget.

    Attributes:
        title: The model and the threat, in words.
        metric: The metric that the attacker lowers: accuracy, the target class's recall, or for links and several
            labels the ROC AUC.
        clean: Each metric on the clean graph.
        worst: Each metric at its worst over all attacks and rates, and over no attack.
        attacks: A row for each attack and rate: `attack`, `rate`, `flips` and the metrics.
        curve: A row for rate 0 and for each rate: `rate`, and each metric at its worst within that budget.
        area: For each metric, the area under its curve, divided by the highest rate.
        graph: The graph with the lowest `metric`. `flips` [2, F] has the pairs flipped.
        flips: The same flips as rows of two node ids and `added` or `removed`.
        warnings: Sentences on why the figures may flatter the model.
        subject: The dataset, the model and the threat, by which `report` compares evaluations.

    Example:
        >>> import lit_guard
        >>> result = lit_guard.train(data="Synthetic", nodes=100, runs=1, max_epochs=10)
        >>> found = lit_guard.evaluate(result, rate=0)
        >>> found.clean["accuracy"]
    """

    title: str
    metric: str
    clean: dict[str, float]
    worst: dict[str, float]
    attacks: "DataFrame"
    curve: "DataFrame"
    area: dict[str, float]
    graph: "Data"
    flips: list[tuple[str, str, str]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    subject: dict[str, Any] = field(default_factory=dict)

    @property
    def verdict(self) -> str:
        """The finding in a sentence or two."""
        clean = f"{self.metric.replace('roc_auc', 'ROC AUC')} is {self.clean[self.metric]:.3f} on the graph as given"
        clean = clean[0].upper() + clean[1:]
        if self.attacks.empty:
            return f"{clean}."
        if self.worst[self.metric] >= self.clean[self.metric]:
            return f"{clean}, and no attack lowered it."
        row = self.attacks.loc[self.attacks[self.metric].idxmin()]
        area = f" The area under the curve is {self.area[self.metric]:.3f}." * (len(self.curve) > 2)
        return (
            f"{clean} and {row[self.metric]:.3f} at worst, after {row['flips']:,} flips by {row['attack']}.{area} "
            "A better attack can only lower that."
        )

    @property
    def table(self) -> "DataFrame":
        """The clean graph and the attacks, with the main metrics only."""
        from pandas import DataFrame

        main: tuple[str, ...] = (
            self.metric,
            "accuracy",
            "balanced_accuracy",
            "macro_f1",
            "roc_auc",
            "average_precision",
        )
        main += ("micro_f1", "hits@20")
        rows = [{"attack": "none", "rate": 0.0, "flips": 0, **self.clean}, *self.attacks.to_dict("records")]
        return DataFrame(rows)[
            ["attack", "rate", "flips", *filter(self.clean.__contains__, dict.fromkeys(main))]
        ]

    def write(self, folder: Path) -> None:
        """Write the page, the plot, the tables and `evaluation.json`."""
        from lit_guard.evaluation.page import draw_curve, html_page

        with stage_files(Path(folder)) as staging:
            write_text(staging / PAGE, html_page(self))
            (staging / "curve.png").write_bytes(draw_curve(self, "png"))
            write_frame(staging / "attacks.csv", self.attacks)
            write_csv(staging / "flips.csv", ("source", "target", "change"), self.flips)
            write_json(staging / "evaluation.json", self._content())

    def _content(self) -> dict[str, Any]:
        plain = {key: getattr(self, key) for key in ("title", "metric", "clean", "worst", "area", "warnings")}
        tables = {key: getattr(self, key).to_dict("records") for key in ("attacks", "curve")}
        return {"format": FORMAT, "subject": self.subject, **plain, **tables}

    def __repr__(self) -> str:
        table = self.table.to_string(
            index=False, float_format="{:.3f}".format, formatters={"rate": "{:g}".format}
        )
        return f"{self.title}\n{table}\n{self.verdict}"

    def _repr_html_(self) -> str:
        return html_of(f"{self.title}. {self.verdict}", self.table.set_index("attack"), self.warnings)
