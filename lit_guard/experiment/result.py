"""An experiment's result, for Python. This module loads nothing heavy."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from lit_guard._utils.display import html_of
from lit_guard.errors import LitGuardError
from lit_guard.experiment.results import summary_table, title_of

if TYPE_CHECKING:
    from pandas import DataFrame


class Metric(NamedTuple):
    """One metric over the runs. `std` divides by their number."""

    mean: float
    std: float
    runs: list[float]


@dataclass(frozen=True, repr=False)
class Result:
    """What `train` returns. `result[key]` is any entry of `result.json`.

    Attributes:
        content: All of `result.json`.
        folder: Where it was written, or None.
        checkpoints: The best weights of each seed and task: a path or, with no folder, the checkpoint itself.
        history: A row for each epoch of each run.
        objects: The settings that were given as objects, by their keys, so that `predict` has them too.
        rank: This process's number, where several shared the work.

    Example:
        >>> import lit_guard
        >>> result = lit_guard.train(data="Synthetic", nodes=200, runs=1, max_epochs=20)
        >>> result.metrics["test/accuracy"].mean
        >>> lit_guard.predict(result).head()
    """

    content: dict[str, Any]
    folder: Path | None = None
    checkpoints: list[Any] = field(default_factory=list)
    history: list[dict[str, Any]] = field(default_factory=list)
    objects: dict[str, Any] = field(default_factory=dict)
    rank: int = 0

    @property
    def metrics(self) -> dict[str, Metric]:
        """Each metric's `mean`, `std` and `runs`."""
        return {name: Metric(**values) for name, values in self.content["metrics"].items()}

    @property
    def warnings(self) -> list[str]:
        """What was doubtful about the runs."""
        return self.content.get("warnings", [])

    @property
    def config(self) -> dict[str, Any]:
        """The config, with every default filled in."""
        return self.content["config"]

    @property
    def checkpoint(self) -> Any:
        """The first run's checkpoint."""
        if not self.checkpoints:
            raise LitGuardError(
                "This result has no checkpoint. Train without trainer.enable_checkpointing=false."
            )
        return self.checkpoints[0]

    @property
    def table(self) -> "DataFrame":
        """A row for each metric: its mean, its standard deviation and each seed's value."""
        from pandas import DataFrame

        rows = {name: [mean, std, *runs] for name, (mean, std, runs) in self.metrics.items()}
        seeds = [f"seed {seed}" for seed in self.content["seeds"]]
        return DataFrame.from_dict(rows, orient="index", columns=["mean", "std", *seeds])

    def __getitem__(self, key: str) -> Any:
        return self.content[key]

    def __repr__(self) -> str:
        return summary_table(self.content)

    def _repr_html_(self) -> str:
        table = self.table
        shown = [
            name for name in table.index if name.startswith(("test/", "target/")) and name.count("/") == 1
        ]
        return html_of(title_of(self.content["labels"]), table.loc[shown], self.warnings)
