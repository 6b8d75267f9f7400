"""What `explain` finds about one node, and its files."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from lit_guard._utils.files import write_json
from lit_guard._utils.folders import stage_files
from lit_guard.explaining.picture import render_png

FORMAT = 1
PICTURE, FINDINGS = "explain.png", "explain.json"


@dataclass(frozen=True)
class Neighbour:
    """A node with an edge into the one under study.

    Attributes:
        edge: real, forged (the attack added it), removed (the attack took it) or suggested (the defense added it).
        coefficients: The defense's weight on that edge in each layer; 0 if it dropped the edge.
        own_edges: For each of the neighbour's own edges that the attack added: its coefficient in the first layer.
    """

    id: str
    label: str | None
    edge: str
    coefficients: list[float]
    own_edges: list[float]


@dataclass(frozen=True, repr=False)
class CaseStudy:
    """What `explain` returns. A notebook shows its picture.

    Attributes:
        node: The node's id.
        label: Its class, if it has one.
        setting: The backbone, dataset and attack, in words.
        defense: The defense's name.
        neighbours: For each node with an edge into it: `id`, `label`, the kind of `edge` and its `coefficients`.
        chances: Each class's probability, for "clean", "attacked" and "defended".

    Example:
        >>> import lit_guard
        >>> study = lit_guard.explain(data="Synthetic", nodes=200, attack="DICE", max_epochs=10)
        >>> study.prediction("defended")
    """

    node: str
    label: str | None
    setting: str
    defense: str
    neighbours: list[Neighbour]
    chances: dict[str, dict[str, float]]

    def prediction(self, stage: str) -> tuple[str, float]:
        """A stage's likeliest class, and its probability."""
        return max(self.chances[stage].items(), key=lambda item: item[1])

    def title(self, stage: str) -> str:
        return f"Attacked, with {self.defense}" if stage == "defended" else stage.capitalize()

    def write(self, folder: Path, config: dict[str, Any]) -> None:
        with stage_files(folder) as staging:
            (staging / PICTURE).write_bytes(render_png(self))
            write_json(staging / FINDINGS, {"format": FORMAT, **asdict(self), "config": config})

    def __repr__(self) -> str:
        lines = [f"Node {self.node}, {'unlabelled' if self.label is None else f'class {self.label}'}"]
        for stage in self.chances:
            predicted, probability = self.prediction(stage)
            lines.append(f"  {self.title(stage)}: class {predicted} at {probability:.0%}")
        return "\n".join(lines)

    def _repr_png_(self) -> bytes:
        return render_png(self)
