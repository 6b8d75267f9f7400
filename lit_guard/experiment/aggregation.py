"""Turns the records of an experiment's jobs into its result."""

import platform
from collections import Counter, defaultdict
from importlib import metadata
from statistics import fmean, pstdev
from typing import Any

from lit_guard._utils.version import __version__
from lit_guard.experiment.attack_checks import check_result
from lit_guard.experiment.plan import Experiment, Job
from lit_guard.experiment.results import FORMAT, labels_of
from lit_guard.tasks.metrics import positive_class

Record = dict[str, Any]


def aggregate(experiment: Experiment, jobs: list[Job], done: dict[Job, Record]) -> dict[str, Any] | None:
    """Return the result over the seeds whose jobs have all finished, or None if there is no such seed."""
    unfinished = {job.seed for job in jobs if job not in done}
    seeds = [seed for seed in experiment.seeds if seed not in unfinished]
    if not seeds:
        return None
    trained = [done[job] for job in jobs if job.seed not in unfinished]
    # Under evasion, each target's record holds only what differs from that of the run which it was tested with.
    records = [run | own for run in trained for own in [run, *run.get("evasions", [])]]
    tasks = {
        task: [record for record in records if record["task"] == task] for task in experiment.data.tasks()
    }
    scores = {
        task: [_scores([record for record in its if record["seed"] == seed]) for seed in seeds]
        for task, its in tasks.items()
    }
    scored = _scored_records(records)
    clean = experiment.data.clean()
    result: dict[str, Any] = {
        "format": FORMAT,
        "complete": not unfinished,
        "labels": labels_of(experiment.config),
        "seeds": seeds,
        "metrics": _summarize([_means(list(of_seed)) for of_seed in zip(*scores.values(), strict=True)]),
        "warnings": [*experiment.data.warnings, *_sentences(records, "warnings")],
        "kind": clean.kind,
        "split": {part: clean.count_examples(part) for part in ("train", "val", "test")},
        # A record from an earlier release lacks these.
        **{key: records[-1].get(key) for key in ("monitor", "class_weights")},
        "device": ", ".join(sorted({record.get("device", "unrecorded") for record in records})),
        "deterministic": all(record.get("deterministic") for record in records),
        "graph": {
            # Under a targeted attack this is the clean graph, as it is under a white-box one.
            "hash": records[0]["graph"],
            "clean_hash": clean.fingerprint(),
            "nodes": clean.num_nodes,
            "edges": clean.num_edges,
        },
        "attack": {
            **{
                key: fmean(record.get(key, 0) for record in scored)
                for key in ("flips", "changed_features", "injected_nodes")
                if any(key in record for record in scored)
            },
            "notes": records[0]["attack_notes"],
        },
        "epochs": fmean(record["epochs"] for record in records),
        "training_seconds": sum(record["seconds"] for record in trained),
        "histograms": {
            name: [sum(bins) for bins in zip(*counts, strict=True)]
            for name, counts in _collect_by_name([record["histograms"] for record in scored]).items()
        },
        "config": experiment.config,
        "versions": _versions(),
    }
    if result["labels"]["attack"] == "none" and any(record["flips"] for record in records):
        result["labels"] |= {"attack": "given flips", "rate": None}
    findings = _sentences(records, "findings")
    if findings or any(name.startswith("members/") for name in result["metrics"]):
        result["findings"] = findings
    if clean.num_classes == 2 and "test/accuracy" in result["metrics"]:
        result["positive_class"] = clean.class_names[positive_class(clean)]
    if len(tasks) > 1:
        result["tasks"] = {
            task: {"hash": its[0]["graph"], "metrics": _summarize(scores[task])}
            for task, its in tasks.items()
        }
    if targets := [row for task, its in tasks.items() for row in _target_rows(experiment, task, its)]:
        result["targets"] = targets
    result["warnings"] += check_result(result)
    return result


def _sentences(records: list[Record], key: str) -> list[str]:
    """Return each warning once. The runs on the targets' graphs would only repeat those on the clean one."""
    runs = [record.get(key, []) for record in records if record["target"] is None]
    counts = Counter(warning for its in runs for warning in its)
    return [
        f"{text} (In {count} of {len(runs)} runs.)" if len(runs) > 1 else text
        for text, count in counts.items()
    ]


def _scored_records(records: list[Record]) -> list[Record]:
    """Return the records that count. Under a targeted attack, the clean runs only give the earlier margins."""
    return [record for record in records if record["attacked"]] or records


def _margins(records: list[Record], attacked: bool) -> dict[str, list[float]]:
    return _collect_by_name([record["margins"] for record in records if record["attacked"] == attacked])


def _scores(records: list[Record]) -> dict[str, float]:
    """Return one seed's scores on one task."""
    scores = _means([record["metrics"] for record in _scored_records(records)])
    for prefix, attacked in (("target/", True), ("target/clean_", False)):
        if margins := [margin for (margin,) in _margins(records, attacked).values()]:
            scores[f"{prefix}accuracy"] = fmean(margin > 0 for margin in margins)
            scores[f"{prefix}margin"] = fmean(margins)
    return scores


def _target_rows(experiment: Experiment, task: str, records: list[Record]) -> list[dict[str, Any]]:
    if not any(record["margins"] for record in records):
        return []
    graph = experiment.data.clean(task)
    degree = graph.edge_index[1].bincount(minlength=graph.num_nodes)
    before = _margins(records, attacked=False)
    own = {str(record["target"]): record for record in records}
    return [
        {
            "task": task,
            "id": graph.node_id(int(node)),
            "label": graph.class_names[int(graph.y[int(node)])],
            "degree": int(degree[int(node)]),
            "flips": own[node]["flips"] if node in own else None,
            "notes": own[node]["attack_notes"] if node in own else {},
            "hash": own.get(node, records[0])["graph"],
            "margin_before": before.get(node, []),
            "margin_after": after,
        }
        for node, after in _margins(records, attacked=True).items()
    ]


def _collect_by_name(rows: list[dict[str, Any]]) -> dict[str, list[Any]]:
    columns = defaultdict(list)
    for row in rows:
        for name, value in row.items():
            columns[name].append(value)
    return dict(columns)


def _means(rows: list[dict[str, float]]) -> dict[str, float]:
    return {name: fmean(values) for name, values in _collect_by_name(rows).items()}


def _summarize(rows: list[dict[str, float]]) -> dict[str, Any]:
    return {
        name: {"mean": fmean(runs), "std": pstdev(runs), "runs": runs}
        for name, runs in _collect_by_name(rows).items()
        if len(runs) == len(rows)
    }


def _versions() -> dict[str, str]:
    libraries = ("torch", "torch-geometric", "lightning", "torchmetrics")
    return {"python": platform.python_version(), "lit-guard": __version__} | {
        name: metadata.version(name) for name in libraries
    }
