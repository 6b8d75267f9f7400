"""A poisoned graph and its flips, for use in other tools."""

from pathlib import Path
from typing import Any

import torch
from torch_geometric.data import Data

from lit_guard._utils.console import format_count, progress, say
from lit_guard._utils.files import write_csv, write_json
from lit_guard._utils.folders import require_free, stage_files
from lit_guard.attacks.export import FLIP_COLUMNS, FORMAT, FORMAT_BEYOND_EDGES, flip_rows, write_scenario
from lit_guard.data.kinds import GRAPHS
from lit_guard.data.provider import GraphProvider, choose_task
from lit_guard.data.scenario import Scenario
from lit_guard.errors import LitGuardError
from lit_guard.rewriting.data import as_data

_OUTPUTS = (
    "attack.json",
    "flips.csv",
    "graph.npz",
    "split.json",
    "features.npz",
    "changed_labels.csv",
    "graphs",
)
#: A task, and a target if the attack has any.
_Case = tuple[str, int | None]


def poison_graph(
    source: GraphProvider, section: dict[str, Any], out: Path | None, given: Any, task: str | None
) -> Any:
    """Return the poisoned graph. With `out`, write those of all tasks and targets there, and return the first."""
    if source.attack is None:
        raise LitGuardError(
            "data.attack is null, so nothing is poisoned. Add one, as in --data.attack=Mettack."
        )
    if out is not None:
        require_free(out, _OUTPUTS)
    # The folds of a set of graphs are one set, split in several ways.
    wants_all = out is not None and task is None and source.clean().kind != GRAPHS
    tasks = source.tasks() if wants_all else [choose_task(source, task)]
    cases: list[_Case] = [(task, target) for task in tasks for target in source.targets(task) or (None,)]
    if out is None and len(cases) > 1:
        example = source.clean(tasks[0]).node_id(cases[0][1] or 0)
        raise LitGuardError(
            f"{type(source.attack).__name__} makes a graph for each of {len(cases)} targets. Name one, as in "
            f"targets=[{example!r}], or write them all with out=."
        )
    scenario = source.select(*cases[0])
    for warning in source.warnings:
        say(f"warning: {warning}")
    if out is not None:
        _write(out, source, section, cases, scenario)
    flips = scenario.flips
    extras = {"flips": flips.pairs, "edge_forged": scenario.forged(scenario.graph.edge_index)}
    if flips.beyond_edges:
        extras |= {"changed_features": scenario.changed_cells, "node_injected": scenario.injected}
    if flips.targets:
        extras["targets"] = torch.tensor(flips.targets)
    data = as_data(scenario.graph, scenario.clean, given, flips.injected, **extras)
    if flips.labels is not None:
        _relabel(data, scenario)
    return data


def _relabel(data: Data, scenario: Scenario) -> None:
    """Write the changed labels in the user's own numbering, by copying each from a node that has it."""
    assert scenario.flips.labels is not None
    (nodes, labels), clean = scenario.flips.labels, scenario.clean
    examples = [int((clean.y == label).int().argmax()) for label in range(clean.num_classes)]
    y = data.y if isinstance(data.get("y"), torch.Tensor) else clean.y
    data.y = y.index_put((nodes.to(y.device),), y[torch.tensor(examples)[labels]])
    data.changed_labels = nodes.to(y.device)


def _write(
    out: Path, source: GraphProvider, section: dict[str, Any], cases: list[_Case], first: Scenario
) -> None:
    # After an interruption, the flips made so far come from the cache.
    with stage_files(out) as staging:
        graphs = _write_graphs(staging, source, cases, first)
        version = FORMAT_BEYOND_EDGES if any("injected_nodes" in graph for graph in graphs) else FORMAT
        write_json(staging / "attack.json", {"format": version, "data": section, "graphs": graphs})
    flips = sum(graph["added"] + graph["removed"] for graph in graphs)
    where = out / "graph.npz" if len(graphs) == 1 else f"{len(graphs):,} graphs in {out / 'graphs'}"
    changed = sum(graph.get("changed_features", 0) for graph in graphs)
    injected = sum(len(graph.get("injected_nodes", ())) for graph in graphs)
    labels = sum(graph["notes"].get("changed_labels", 0) for graph in graphs)
    counts = {"changed feature": changed, "fake node": injected, "changed label": labels}
    more = "".join(f", {format_count(count, noun)}" for noun, count in counts.items() if count)
    say(f"{flips:,} flips{more}: {out / 'flips.csv'} and {where}")


def _write_graphs(
    out: Path, source: GraphProvider, cases: list[_Case], first: Scenario
) -> list[dict[str, Any]]:
    """Write a graph for each task and target, and return what attack.json says of them."""
    graphs, rows = [], []
    for number, (task, target) in enumerate(progress(cases, what="Poisoning", unit="graph"), start=1):
        # Numbered, since ids and task names may hold anything.
        folder = "." if len(cases) == 1 else f"graphs/{number:0{len(str(len(cases)))}}"
        scenario = first if number == 1 else source.select(task, target)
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
        if scenario.flips.beyond_edges:
            fakes = map(scenario.graph.node_id, scenario.injected.nonzero().view(-1).tolist())
            graphs[-1] |= {"changed_features": scenario.changed_cells.size(1), "injected_nodes": list(fakes)}
    if len(cases) > 1:
        write_csv(out / "flips.csv", (*FLIP_COLUMNS, "folder", "task", "attacked_node"), rows)
    return graphs
