"""`lit-guard audit`: a graph's edges ranked by suspicion."""

import argparse
from pathlib import Path
from typing import Any

from datamodules import GraphDataModule
from lit_guard.auditing.findings import THRESHOLD, audit
from lit_guard.auditing.outputs import PAGE, require_free, summary_of, write_audit
from lit_guard.config.resolving import build, parse
from lit_guard.console import say
from lit_guard.errors import LitGuardError, nearest, require_range
from lit_guard.experiment.folder import fresh_folder
from lit_guard.experiment.results import flat_config, labels_of
from lit_guard.graph import Graph
from lit_guard.scenario import Scenario


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="lit-guard audit",
        description="Rank a graph's edges by suspicion: OUT/edges.csv, a cleaned edge list and OUT/audit.html.",
        epilog="--config, --out and the --data options are those of `lit-guard train`. "
        "For example: lit-guard audit --data=GraphFiles --data.path=FOLDER --out=OUT",
        allow_abbrev=False,
    )
    parser.add_argument(
        "--threshold",
        default=THRESHOLD,
        help="Flag the edges of a higher suspicion, and leave them out of the cleaned list. By default %(default)s.",
    )
    parser.add_argument("--task", help="For a dataset with several tasks; by default the first.")
    return parser


def run(arguments: list[str]) -> None:
    options, rest = _parser().parse_known_args(arguments)
    threshold = _threshold(options.threshold)
    config = parse("audit", "", rest)
    out = Path(config["out"]).expanduser() if config["out"] else None
    if out is not None:
        require_free(out)
    data: Any = build(config).data
    data.needs_labels = False
    scenario = _scenario(data, options.task)
    title = _title(config, options.task)
    if not scenario.graph.num_edges:
        raise LitGuardError(
            f"{title}: has no edge between two nodes, so there is nothing to audit. Add some."
        )

    findings = audit(scenario.graph, threshold, use_features=_has_own_features(data, scenario.graph))
    forged = None if data.attack is None else scenario.forged(findings.pairs)
    summary = summary_of(findings, title, forged) | {"data": config["data"]}
    out = out or fresh_folder("audit")
    write_audit(out, findings, summary)
    print(f"{summary['flagged']:,} of {summary['edges']:,} edges have a suspicion above {threshold:g}")
    if (attack := summary["attack"]) and attack["roc_area"] is not None:
        print(
            f"{attack['forged_and_flagged']:,} of the {attack['forged']:,} forged edges are among them; "
            f"ROC area {attack['roc_area']:.3f}"
        )
    for caution in summary["cautions"]:
        say(caution)
    say(f"Audit: {out / PAGE}")


def _threshold(given: str | float) -> float:
    try:
        threshold = float(given)
    except ValueError:
        raise LitGuardError(f"--threshold is {given}, but must be a number between 0 and 1.") from None
    require_range("--threshold", threshold, 0, 1)
    return threshold


def _scenario(data: GraphDataModule, task: str | None) -> Scenario:
    if task is not None and task not in data.tasks():
        advice = nearest(task, data.tasks()) if len(data.tasks()) > 1 else "This dataset has only one."
        raise LitGuardError(f"--task: there is no {task!r}. {advice}")
    target = next(iter(data.targets(task)), None)
    if target is not None:
        say(f"Auditing the graph poisoned for the first target, node {data.clean(task).node_id(target)}.")
    return data.select(task, target)


def _has_own_features(data: GraphDataModule, graph: Graph) -> bool:
    """A datamodule that derives the features from the edges makes new ones whenever it is asked."""
    return data.after_attack(graph).x is graph.x


def _title(config: dict[str, Any], task: str | None) -> str:
    labels, path = labels_of(config), flat_config(config).get("data.path")
    name = Path(str(path)).name if path else labels["dataset"]
    attack = "" if labels["attack"] == "none" else f" under {labels['attack']}"
    return f"{name}{f' ({task})' if task else ''}{attack}"
