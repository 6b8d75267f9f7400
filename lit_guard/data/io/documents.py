"""Opens the file of edges, which may hold the nodes too: a graph file, node-link JSON, a workbook or APOC's."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from lit_guard._utils.console import format_list
from lit_guard.data.io import roles
from lit_guard.data.io.edge_layouts import as_edge_list
from lit_guard.data.io.edge_table import ROLES
from lit_guard.data.io.folder import role_of
from lit_guard.data.io.graph_files import GRAPH_FILES, read_graph_file
from lit_guard.data.io.graph_tables import Tables, networkx_tables, records_tables
from lit_guard.data.io.neighbour_lists import ADJACENCY_LISTS, neighbour_tables
from lit_guard.data.options import Options
from lit_guard.data.tables import BaseTable, FrameTable, id_key, open_table
from lit_guard.data.tables.formats import (
    JSON_LINES,
    WORKBOOKS,
    read_json_values,
    suffix_of,
)
from lit_guard.data.tables.frames import as_text, records_table
from lit_guard.data.tables.libraries import import_for, parsing
from lit_guard.data.tables.workbooks import sheet_names
from lit_guard.errors import LitGuardError


def open_edges(path: Path, options: Options, sheet: str | None = None) -> BaseTable:
    return open_table(path, roles.header_names(options, roles.EDGE_HEADER, *ROLES), options.encoding, sheet)


def open_nodes(path: Path, options: Options, sheet: str | None = None) -> BaseTable:
    names = roles.header_names(options, roles.NODE_HEADER, "id_column", "label_column", "split_column")
    if sheet is None and suffix_of(path) in WORKBOOKS:
        sheet = next((name for name in sheet_names(path) if role_of(name) == "nodes"), None)
    return open_table(path, names, options.encoding, sheet)


def open_tables(path: Path, options: Options) -> Tables:
    """Return the table of edges in a file, and that of the nodes if it has one too."""
    suffix = suffix_of(path)
    if suffix in (*GRAPH_FILES, ".xml"):
        return networkx_tables(read_graph_file(path, suffix, options.encoding), str(path), path.name)
    if suffix in (".json", *JSON_LINES):
        return _from_json(path, options)
    if suffix in WORKBOOKS:
        return _from_workbook(path, options)
    table = open_edges(path, options)
    if {"_id", "_start", "_end"} <= set(table.header or ()):
        return _from_apoc_table(table)
    return as_edge_list(table, options, suffix in ADJACENCY_LISTS)


def _from_json(path: Path, options: Options) -> Tables:
    content, lines = read_json_values(path, options.encoding)
    if isinstance(content, list) and all(
        isinstance(its, dict) and its.get("type") in ("node", "relationship") for its in content
    ):
        nodes, edges = ([its for its in content if its["type"] == kind] for kind in ("node", "relationship"))
        content = {"nodes": nodes, "edges": edges}
    if isinstance(content, list):
        return as_edge_list(records_table(content, str(path), path.name, lines), options)
    if _is_neighbour_mapping(content):
        lists = {id_key(node): [id_key(as_text(its)) for its in others] for node, others in content.items()}
        return neighbour_tables(lists, str(path), path.name)
    if _is_dict_of_dicts(content):
        networkx = import_for("networkx", path)
        graph = networkx.from_dict_of_dicts(content, create_using=networkx.DiGraph)
        return Tables(networkx_tables(graph, str(path), path.name).edges, node_ids=list(graph))
    with parsing(path, "a graph in node-link JSON"):
        graph = content.get("elements", content)  # Cytoscape's
        if "adjacency" in graph:  # As networkx.adjacency_data writes it.
            rows = zip(graph["nodes"], graph["adjacency"], strict=True)
            graph["edges"] = [
                {"source": node["id"], "target": edge.pop("id"), **edge}
                for node, edges in rows
                for edge in edges
            ]
        links = next(
            (graph[key] for key in ("edges", "links", "relationships", "rels") if key in graph), None
        )
        if not isinstance(graph.get("nodes"), list) or not isinstance(links, list):
            raise LitGuardError(
                f"{path}: has the keys {format_list(list(graph))}, but a graph needs a list `nodes` and a list `edges` "
                "or `links`, as networkx.node_link_data writes them."
            )
        nodes, edges = (list(map(_flatten, records)) for records in (graph["nodes"], links))
    directed = content.get("directed")
    return records_tables(
        nodes, edges, str(path), path.name, directed if isinstance(directed, bool) else None
    )


def _is_neighbour_mapping(content: Any) -> bool:
    is_mapping = isinstance(content, dict) and content and not content.keys() & {"nodes", "edges", "links"}
    return bool(is_mapping) and all(
        isinstance(others, list) and all(type(its) in (int, str) for its in others)
        for others in content.values()
    )


def _is_dict_of_dicts(content: Any) -> bool:
    """Return whether each node has a dict of its neighbours, with a dict for each edge."""
    return (
        isinstance(content, dict)
        and all(
            isinstance(others, dict)
            and all(name in content and isinstance(its, dict) for name, its in others.items())
            for others in content.values()
        )
        and any(content.values())
    )


def _flatten(record: Any) -> Any:
    """Return a record without the wrappers of Cytoscape, Sigma and APOC."""
    if not isinstance(record, dict):
        return record if isinstance(record, list) else {"id": record}
    if record.get("type") == "node":
        return {
            ":ID": record["id"],
            ":LABEL": ":".join(record.get("labels", ())),
            **record.get("properties", {}),
        }
    if record.get("type") == "relationship":
        return {
            ":START_ID": record["start"]["id"],
            ":END_ID": record["end"]["id"],
            **record.get("properties", {}),
        }
    if isinstance(record.get("data"), dict):
        return record["data"]
    inner = record.get("attributes")
    flat = (
        {key: its for key, its in record.items() if key != "attributes"} | inner
        if isinstance(inner, dict)
        else record
    )
    # NetworkX writes a node that is a tuple as a list.
    return {key: as_text(its) if key in ("id", "source", "target") else its for key, its in flat.items()}


def _from_workbook(path: Path, options: Options) -> Tables:
    sheets = sheet_names(path)
    if len(sheets) < 2:
        return as_edge_list(open_edges(path, options), options)
    nodes, edges = ([name for name in sheets if role_of(name) == role] for role in ("nodes", "edges"))
    if len(sheets) == 2 and len(nodes) + len(edges) == 1 and role_of(path.name) != "edges":
        nodes, edges = (
            found or [name for name in sheets if name not in nodes + edges] for found in (nodes, edges)
        )
    if role_of(path.name) == "edges" and not nodes and len(edges) < 2:
        return as_edge_list(open_edges(path, options, *edges), options)
    if len(nodes) > 1 or len(edges) != 1:
        raise LitGuardError(
            f"{path}: has the sheets {format_list(sheets)}. Name one of them nodes and one edges."
        )
    tables = as_edge_list(open_edges(path, options, edges[0]), options)
    tables = replace(tables, nodes=open_nodes(path, options, nodes[0]) if nodes else None)
    if others := [name for name in sheets if name not in nodes + edges]:
        tables.edges.remarks.append(f"sheets not used: {format_list(others)}")
    return tables


def _from_apoc_table(table: BaseTable) -> Tables:
    """Split APOC's one table, in which nodes and relationships each leave the other's columns empty."""
    frame = table.frame()
    table.read([])
    is_edge = (frame["_start"].map(as_text) != "").to_numpy()
    if is_edge.all():
        return Tables(table)
    first = list(frame.columns).index("_start")
    edges, nodes = (
        FrameTable(
            frame.iloc[rows, columns].reset_index(drop=True),
            table.source,
            f"the {name} of {table.title}",
            table.lines[rows].tolist(),
        )
        for name, rows, columns in (("edges", is_edge, slice(first, None)), ("nodes", ~is_edge, slice(first)))
    )
    return Tables(edges, nodes)
