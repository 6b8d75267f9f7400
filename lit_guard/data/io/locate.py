"""Tells which form a graph's files have, and hands them to the reader for it."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lit_guard._utils.console import format_list
from lit_guard.data.io import roles
from lit_guard.data.io.arrays import ARRAYS, is_array_file, open_archive, pickle_error, read_array
from lit_guard.data.io.documents import open_nodes, open_tables
from lit_guard.data.io.folder import PICKLES, TABLES, UNREAD, Folder, role_of
from lit_guard.data.io.graph_files import GRAPH_FILES, PAJEK
from lit_guard.data.io.graph_tables import Tables, edge_table, matrix_tables
from lit_guard.data.io.mapped import read_mapped
from lit_guard.data.io.npz import edge_array, from_adjacency, holds_graph, read_archive
from lit_guard.data.io.numbered import add_side_files, is_by_row
from lit_guard.data.io.ogb_folder import raw_folder, read_ogb
from lit_guard.data.io.overlay import Overlay, read_overlay
from lit_guard.data.io.structured import find_graphs_table, read_structured_tables, read_typed_folder
from lit_guard.data.io.structured_npz import add_structure
from lit_guard.data.io.table_graph import read_tables
from lit_guard.data.io.tu_folder import lists_several_graphs, read_tu, tu_edges
from lit_guard.data.io.tu_set import read_tu_set
from lit_guard.data.options import FOR_TEXT, Options
from lit_guard.data.parts import GraphParts
from lit_guard.data.tables import column_key
from lit_guard.data.tables.formats import JSON_LINES, PARQUET, TEXT, WORKBOOKS, suffix_of
from lit_guard.errors import LitGuardError, nearest


@dataclass(frozen=True)
class Source:
    """A graph, the poisoned edges to lay over it, and the split file that lies beside it."""

    parts: GraphParts
    overlay: Overlay | None = None
    split_file: Path | None = None


def read_graph(path: Path, names: dict[str, str | None], options: Options) -> Source:
    """Read a graph. `names` are the files that the user gave for the edges, the nodes, the features and the labels."""
    if not path.exists():
        beside = [entry.name for entry in path.parent.glob("*")]
        raise LitGuardError(
            f"{path}: no such file or folder. {nearest(path.name, beside) if beside else 'Check data.path.'}"
        )
    folder = Folder(path)
    given = {role: folder.take_named(name, f"{role}_file") for role, name in names.items()}
    for file in folder.taken:
        if suffix_of(file) in PICKLES:
            raise pickle_error(file)
        if suffix_of(file) in UNREAD:
            raise LitGuardError(
                f"{file}: {suffix_of(file)} files are not read. Unpack it or save it as CSV, Parquet, .xlsx or "
                "GraphML, or load it with pandas or NetworkX and pass it as data."
            )
    other_edges = given["edges"]
    if folder.is_whole and (raw := raw_folder(path)):
        parts = read_ogb(raw, options)
        add_side_files(parts, given, options)
        return Source(parts, read_overlay(other_edges, parts, options) if other_edges else None)
    if options.predicting and (nodes := _nodes_without_edges(folder, given)):
        none = edge_table([], [], str(path), "no edges")
        return Source(
            read_tables(Tables(none, open_nodes(nodes, options)), options, given["features"], given["labels"])
        )
    if (tu := tu_edges(path)) and (lists_several_graphs(tu) or "graphs" in (options.stored or {})):
        for role in (role for role, file in given.items() if file):
            raise LitGuardError(
                f"data.{role}_file: {tu.parent} is a set of graphs with files of its own. Leave it out."
            )
        return Source(read_tu_set(tu, options))
    if (
        folder.is_whole
        and not tu
        and not any(given.values())
        and (typed := read_typed_folder(folder, options))
    ):
        typed.tables.options |= FOR_TEXT
        typed.log.remarks += folder.remarks()
        return Source(typed)
    main = tu or _main_file(path, folder, given)
    if other_edges is not None and other_edges.resolve() == main.resolve():
        other_edges = None
    if tu is not None:
        parts = read_tu(tu, folder, given)
        add_side_files(parts, given, options)
    elif is_array_file(main):
        parts = _read_arrays(main, folder, given, options)
    elif other_edges is None or is_array_file(other_edges):
        tables = open_tables(main, options)
        if tables.adjacency is not None and tables.node_ids is None and tables.nodes is None:
            parts = _read_adjacency(tables.adjacency, main, folder, given, options)
        else:
            parts = _read_tables(tables, main, folder, given, options)
    else:
        # A table in place of another, such as the audit's cleaned list.
        tables = open_tables(other_edges, options)
        if suffix_of(main) not in TEXT:
            own = open_tables(main, options)
            tables = replace(tables, nodes=own.nodes, directed=own.directed)
        else:
            tables = replace(tables, nodes=None, directed=None)
        parts = _read_tables(tables, main, folder, given, options)
        parts.log.remarks.append(f"the edges of {other_edges.name} in place of those of {main.name}")
        other_edges = None
    if any(suffix_of(file) not in (*ARRAYS, *PARQUET, *WORKBOOKS) for file in folder.taken):
        parts.tables.options |= FOR_TEXT
    split_file = _split_beside(parts, main, folder, options)
    if options.split is not None:
        folder.taken.append(Path(options.split).expanduser())
    parts.log.remarks += [] if parts.origin.is_ours else folder.remarks()
    return Source(parts, read_overlay(other_edges, parts, options) if other_edges else None, split_file)


def _nodes_without_edges(folder: Folder, given: dict[str, Path | None]) -> Path | None:
    """Return the table of nodes, if no other file could hold edges."""
    files = {
        file.resolve() for file in (*folder.files, *folder.taken) if file.is_dir() or file.stat().st_size
    }
    files -= {file.resolve() for role in ("features", "labels") if (file := given[role])}
    if len(files) != 1 or given["edges"] is not None:
        return None
    only = given["nodes"] or files.pop()
    is_table = suffix_of(only) in (*TEXT, *PARQUET, *JSON_LINES)
    return only if is_table and (given["nodes"] or role_of(only.name) == "nodes") else None


def _main_file(path: Path, folder: Folder, given: dict[str, Path | None]) -> Path:
    """Return the file with the graph's own edges."""
    edges = given["edges"]
    if not folder.is_whole:
        is_table = suffix_of(path) in TABLES and suffix_of(path) not in (*WORKBOOKS, ".json")
        if not (is_table and given["nodes"] is None and path.stem.lower() in ("nodes", "accounts", "users")):
            return path
        given["nodes"] = path
    if edges is not None and suffix_of(edges) not in ARRAYS:
        # A table needs no other edges, unless the folder's graph is an archive.
        has_tables = given["nodes"] or any(role_of(file.name) in ("nodes", "edges") for file in folder.unread)
        return edges if has_tables else folder.find("graph", ARRAYS, by_words=False) or edges
    found = (
        folder.find("edges", TABLES, by_words=False)
        or folder.find("graph", ARRAYS, by_words=False)
        or edges
        or folder.find("edges", TABLES + ARRAYS)
        or folder.take_one(
            _possible_graphs(folder, given), "path" if given["nodes"] is None else "edges_file"
        )
    )
    if found is None:
        held = format_list(sorted(entry.name for entry in folder.path.glob("[!.]*"))) or "nothing"
        raise LitGuardError(
            f"{folder.path}: has no edges.csv, graph.npz, adj.npz or raw/edge.csv.gz. It holds {held}. "
            "Name your tables with --data.edges_file and --data.nodes_file."
        )
    return found


def _possible_graphs(folder: Folder, given: dict[str, Path | None]) -> list[Path]:
    unknown = [file for file in folder.unread if role_of(file.name) in (None, "graph")]
    whole = [
        its
        for its in unknown
        if suffix_of(its) in (".npz", ".mat", ".mtx", *GRAPH_FILES, *WORKBOOKS, ".json", *JSON_LINES)
    ]
    if named := [file for file in unknown if role_of(file.name) == "graph" and file not in whole]:
        whole = whole or named
    has_nodes = given["nodes"] or any(role_of(file.name) == "nodes" for file in folder.unread)
    return unknown if has_nodes or len(unknown) == 1 else whole


def _read_tables(
    tables: Tables, main: Path, folder: Folder, given: dict[str, Path | None], options: Options
) -> GraphParts:
    nodes, features, labels = given["nodes"], given["features"], given["labels"]
    if tables.nodes is not None:
        if nodes is not None and nodes.resolve() != main.resolve():
            raise LitGuardError(
                f"{main}: has its own nodes, so data.nodes_file has no use. "
                "To add columns by id, give --data.labels_file or --data.features_file."
            )
        if labels is None and suffix_of(main) in PAJEK and (partition := main.with_suffix(".clu")).is_file():
            folder.taken.append(labels := partition)
        return read_tables(tables, options, features, labels)
    nodes = nodes or folder.find("nodes", TABLES, by_words=not options.unencoded)
    unknown = [file for file in folder.unread if role_of(file.name) is None and suffix_of(file) in TABLES]
    if nodes is None and folder.is_whole and len(folder.unread) == len(unknown) == 1 and options.needs_labels:
        nodes = folder.take_one(unknown, "nodes_file")
    raw = None if nodes is None else open_nodes(nodes, options)
    find_graphs = partial(find_graphs_table, folder, labels, options)
    if parts := read_structured_tables(
        replace(tables, nodes=raw), options, find_graphs, bool(features or labels)
    ):
        return parts
    if not options.unencoded:
        features = features or folder.find("features", ARRAYS + TABLES)
        names = [] if raw is None else raw.header or raw.sample[0]
        has_labels = any(column_key(name) in roles.LABEL_NAMES for name in names) or not set(
            names
        ).isdisjoint(options.words("label_column"))
        labels = labels or (None if has_labels else folder.find("labels", ARRAYS + TABLES))
    if raw is None and not (labels or features) and options.needs_labels:
        unread = format_list([file.name for file in folder.unread])
        others = f" It has {unread}." if folder.is_whole and unread else ""
        raise LitGuardError(
            f"{folder.path}: has no nodes.csv with the ids and labels for {main.name}.{others} "
            "Add one, or name yours with --data.nodes_file."
        )
    return read_tables(replace(tables, nodes=raw), options, features, labels)


def _read_arrays(path: Path, folder: Folder, given: dict[str, Path | None], options: Options) -> GraphParts:
    if (archive := open_archive(path)) and holds_graph(archive):
        parts = read_archive(archive, options, needs_labels=options.needs_labels and not given["labels"])
        add_structure(parts, archive, options)
        parts.log.notes += [f"{path.name}: the graph"] * folder.is_whole
        add_side_files(parts, given, options)
        return parts
    if (mapped := read_mapped(path, folder, given, options)) is not None:
        return mapped
    matrix = read_array(path)
    if isinstance(matrix, np.ndarray) and matrix.ndim == 2 and 2 in matrix.shape and matrix.shape != (2, 2):
        sources, targets = edge_array(path, matrix)
        return _read_tables(
            Tables(edge_table(sources, targets, str(path), path.name)), path, folder, given, options
        )
    return _read_adjacency(matrix, path, folder, given, options)


def _read_adjacency(
    matrix: Any, path: Path, folder: Folder, given: dict[str, Path | None], options: Options
) -> GraphParts:
    """Read a matrix whose rows have no names, with the files beside it."""
    files = dict(given)
    has_node_table = given["nodes"] or _needs_tables(folder, given, options)
    for role in () if has_node_table else ("features", "labels"):
        suffixes = ARRAYS + (TEXT if options.unencoded else TABLES)
        files[role] = given[role] or folder.find(role, suffixes, by_words=not options.unencoded)
    if has_node_table or not all(is_by_row(files[role], role, options) for role in ("features", "labels")):
        return _read_tables(matrix_tables(matrix, str(path), path.name), path, folder, files, options)
    if files["labels"] is None and options.needs_labels:
        raise LitGuardError(f"{path}: holds only edges. Name the nodes' labels with --data.labels_file.")
    found = ", ".join(file.name for role in ("features", "labels") if (file := files[role]))
    parts = from_adjacency(f"{path} with {found}" if found else str(path), matrix)
    parts.log.notes.append(f"{path.name}: the edges, as a matrix whose rows are the nodes from 0")
    add_side_files(parts, files, options)
    return parts


def _needs_tables(folder: Folder, given: dict[str, Path | None], options: Options) -> bool:
    """Return whether the labels for a bare adjacency are in a table of nodes."""
    found = {role_of(file.name) for file in folder.unread}
    return "nodes" in found and "labels" not in found and not given["labels"] and not options.unencoded


def _split_beside(parts: GraphParts, main: Path, folder: Folder, options: Options) -> Path | None:
    if options.split is not None or options.shares or parts.splits or options.folds:
        return None
    # `lit-guard attack` writes the split that the poison was made for beside the graph.
    if parts.origin.is_ours:
        beside = folder.path / "split.json"
        return beside if main.name == "graph.npz" and beside.exists() else None
    if parts.structure is not None:
        return None
    is_own_folder = folder.is_whole or role_of(main.name) in ("edges", "graph")
    return folder.find("split", (".json", ".npz", *TEXT)) if is_own_folder and not options.unencoded else None
