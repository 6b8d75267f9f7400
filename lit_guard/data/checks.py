"""Checks a graph as a whole after reading: each step may have gone well, and the result still be absurd."""

import re
from typing import Any
from unicodedata import normalize

import numpy as np

from lit_guard._utils.console import format_count, format_list
from lit_guard.data.graph import Graph
from lit_guard.data.options import Options
from lit_guard.data.parts import GraphParts
from lit_guard.data.read_log import ReadLog
from lit_guard.data.tables.numbers import GAPS
from lit_guard.errors import LitGuardError
from lit_guard.sparse.compressed import CompressedEdgeIndex

#: Text that often stands for no label, but may be a class: NA is also North America.
MAYBE_MISSING = GAPS | {"unk", "unlabeled", "unlabelled", "undefined", "tbd", "pending", "unclassified"}
MAYBE_MISSING |= {"not labeled", "no label", "-1", "-1.0", "-100", "-100.0", "-99", "-999", "-9999"}
#: Shares mean little among fewer rows or nodes.
MIN_SIZE = 20
#: Less than this share is "nearly none".
FEW = 0.1
#: Numbers with more different values than this may be amounts.
MAX_LEVELS = 20


def check_edges(given: GraphParts, cleaned: GraphParts, options: Options) -> None:
    """Ask if nearly all rows gave no edge or nearly all nodes got none, and we chose the columns. Else warn."""
    rows = given.edges.shape[1] if given.tables.edge_rows is None else given.tables.edge_rows.ends.shape[1]
    is_loop = given.edges[0] == given.edges[1]
    used = int((~is_loop if given.weights is None else ~is_loop & (given.weights != 0)).sum())
    linked = _count_linked(cleaned.edges)
    if rows >= MIN_SIZE and used < FEW * rows:
        cause = f"only {used:,} of the {rows:,} rows of edges link two nodes"
    elif (
        cleaned.num_nodes >= MIN_SIZE
        and linked < FEW * cleaned.num_nodes
        and (rows or not options.predicting)
    ):
        cause = f"only {linked:,} of the {cleaned.num_nodes:,} nodes have an edge"
    elif rows >= 5 * MIN_SIZE and linked <= 3:
        cause = f"the {rows:,} rows of edges link only {linked} nodes"
    else:
        return
    is_toy = rows < MIN_SIZE and cleaned.num_nodes < 5 * MIN_SIZE
    if given.tables.guessed_ends and rows and not is_toy and not options.predicting:
        raise LitGuardError(
            f"{given.source}: {cause}, with {given.tables.guessed_ends} as the ends. Check that each row there is "
            "one edge, with the nodes' own ids. If the graph is so, name the ends with --data.source_column and "
            "--data.target_column."
        )
    given.log.warnings.append(
        f"{cause.capitalize()}. Check that the edges are complete, and name the nodes' own ids."
    )


def _count_linked(edges: Any) -> int:
    if isinstance(edges, CompressedEdgeIndex):
        return edges.count_linked()
    return int(np.count_nonzero(np.bincount(edges.ravel())))


def check_classes(graph: Graph, options: Options, log: ReadLog) -> None:
    """Name the classes that are in no split, or look like a word for no label or like a slip in typing."""
    sizes = graph.y[graph.y >= 0].bincount(minlength=graph.num_classes).tolist()
    in_split = set(graph.y[graph.train_mask | graph.val_mask | graph.test_mask].unique().tolist())
    outside = [name for index, name in enumerate(graph.class_names) if sizes[index] and index not in in_split]
    if outside and options.needs_labels:
        log.warnings.append(
            f"No node of class {format_list(outside, 5)} is in the split, but the model gets an output for each. "
            f"If these mark nodes with no label, give --data.no_label={','.join(outside[:20])}."
        )
    slips, alike = [], dict[str, str]()
    for name, size in zip(graph.class_names, sizes, strict=True):
        twin = alike.setdefault(name.casefold().removesuffix("."), name)
        if name.lower() in MAYBE_MISSING and name not in outside and set(graph.class_names) != {"-1", "1"}:
            log.warnings.append(f"{name!r} is a class. If it means no label, give --data.no_label={name}.")
        elif twin != name:
            slips.append(f"{twin!r:.40} and {name!r:.40} are different classes")
        elif size == 1:
            slips.append(f"class {name!r:.40} has one node")
    log.remarks += slips[:3]


def check_label_sets(names: tuple[str, ...], log: ReadLog) -> None:
    """Name the labels that look like a word for no label, like a slip in typing or like a list."""
    doubts, alike = [], dict[str, str]()
    for name in names:
        if name.lower() in MAYBE_MISSING:
            doubts.append(
                f"{name!r} is a label. If it means that they are unknown, give --data.no_label={name}."
            )
        elif (twin := alike.setdefault(normalize("NFKC", name).casefold().removesuffix("."), name)) != name:
            doubts.append(
                f"{twin!r:.40} and {name!r:.40} are different labels. If they are one, write them alike."
            )
        elif len(items := re.split(r"\s*[|;,]\s*", name)) > 1 and not set(items).isdisjoint(names):
            doubts.append(f"{name!r:.40} is one label. If it is several, use one separator in all cells.")
    log.warnings += doubts[:3]


def check_numeric_labels(parts: GraphParts) -> None:
    """Refuse labels that can only be amounts, and warn of those that may be."""
    names, sizes = parts.class_names, np.bincount(parts.labels[parts.labels >= 0])
    if not sizes.size or not all(re.fullmatch(r"-?[\d.,]*\d([eE][-+]?\d+)?", name) for name in names):
        return
    has_fractions = any(re.search(r"[.,]\d*[1-9]", name) for name in names)
    are_many, are_rare = len(names) > MAX_LEVELS, np.median(sizes) < 3
    are_counted = not has_fractions and set(names) <= set(map(str, range(len(names) + 1)))
    found = f"{format_count(len(names), 'different number')} such as {names[len(names) // 2]:.20}"
    if are_many and are_rare and not are_counted:
        raise LitGuardError(
            f"{parts.source}: the labels are {found}, which are amounts and no classes. Put them into a few ranges, or "
            "name another column with --data.label_column."
        )
    if has_fractions or (are_many and (are_rare or not are_counted)):
        parts.log.warnings.append(
            f"The labels are {found}. Each is a class of its own, in no order. If they are amounts, put them into "
            "a few ranges."
        )
