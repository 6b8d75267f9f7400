"""`lit-guard attack`: the poisoned graph and its flips, for use in other tools."""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from datamodules import GraphDataModule
from lit_guard.attacks.export import FLIP_COLUMNS, FORMAT, flip_rows, write_scenario
from lit_guard.config.resolving import build, parse
from lit_guard.console import progress, say
from lit_guard.errors import LitGuardError
from lit_guard.files import write_csv, write_json

_DESCRIPTION = (
    "Write the poisoned graph to --out=DIR as graph.npz, split.json and flips.csv. With several targets or "
    "tasks, each has a folder in DIR/graphs. Only the data options matter."
)
_OUTPUTS = ("attack.json", "flips.csv", "graph.npz", "split.json", "graphs")


def run(arguments: list[str]) -> None:
    config = parse("attack", _DESCRIPTION, arguments)
    if not config["out"]:
        raise LitGuardError("attack needs a folder to write: add --out=DIR.")
    data: Any = build(config).data
    if data.attack is None:
        raise LitGuardError(
            "data.attack is null, so nothing is poisoned. Add one, as in --data.attack=Mettack."
        )
    out = Path(config["out"]).expanduser()
    _require_free(out)
    cases = [(task, target) for task in data.tasks() for target in data.targets(task) or [None]]
    out.mkdir(parents=True, exist_ok=True)
    # Nothing shows until all is there. After an interruption, the flips made so far come from the cache.
    with TemporaryDirectory(prefix=".partial-", dir=out) as name:
        staging = Path(name)
        graphs = _write_graphs(staging, data, cases)
        write_json(staging / "attack.json", {"format": FORMAT, "data": config["data"], "graphs": graphs})
        _require_free(out)
        for path in staging.iterdir():
            path.rename(out / path.name)
    flips = sum(graph["added"] + graph["removed"] for graph in graphs)
    where = out / "graph.npz" if len(graphs) == 1 else f"{len(graphs):,} graphs in {out / 'graphs'}"
    say(f"{flips:,} flips: {out / 'flips.csv'} and {where}")


def _require_free(out: Path) -> None:
    if out.exists() and not out.is_dir():
        raise LitGuardError(f"{out}: is a file, not a folder. Choose another --out.")
    for name in _OUTPUTS:
        if (out / name).exists():
            raise LitGuardError(
                f"{out / name}: exists already, and is never overwritten. Choose another --out."
            )


def _write_graphs(
    out: Path, data: GraphDataModule, cases: list[tuple[str, int | None]]
) -> list[dict[str, Any]]:
    """Write a graph for each task and target, and return what attack.json says of them."""
    graphs, rows = [], []
    for number, (task, target) in enumerate(progress(cases, what="Poisoning", unit="graph"), start=1):
        # Numbered, since ids and task names may hold anything.
        folder = "." if len(cases) == 1 else f"graphs/{number:0{len(str(len(cases)))}}"
        scenario = data.select(task, target)
        write_scenario(out / folder, scenario)
        attacked = None if target is None else scenario.clean.node_id(target)
        flips = flip_rows(scenario)
        rows += [(*flip, folder, task, attacked) for flip in flips]
        added = int(scenario.forged(scenario.flips.pairs).sum())
        graphs.append(
            {
                "folder": folder,
                "task": task,
                "attacked_node": attacked,
                "added": added,
                "removed": len(flips) - added,
                "notes": scenario.flips.notes,
                "fingerprint": scenario.graph.fingerprint(),
            }
        )
    if len(cases) > 1:
        write_csv(out / "flips.csv", (*FLIP_COLUMNS, "folder", "task", "attacked_node"), rows)
    return graphs
