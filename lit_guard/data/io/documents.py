"""Files that may hold both tables: GraphML, GEXF, node-link JSON, a workbook, or an export by Neo4j's APOC."""

import io
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lit_guard._utils.console import format_list
from lit_guard.data.io import roles
from lit_guard.data.io.edge_table import ROLES
from lit_guard.data.io.folder import role_of
from lit_guard.data.options import Options
from lit_guard.data.tables import BaseTable, FrameTable, open_table
from lit_guard.data.tables.formats import (
    JSON_LINES,
    WORKBOOKS,
    import_for,
    parsing,
    read_json_values,
    sheet_names,
    suffix_of,
)
from lit_guard.data.tables.frames import as_text, records_table
from lit_guard.data.tables.text import MAX_DOCUMENT_BYTES, TextFile, read_chunks
from lit_guard.errors import LitGuardError

#: How Gephi draws a node, and when.
_GEXF_EXTRAS = ("viz", "spells", "parents", "slices")


@dataclass(frozen=True)
class Tables:
    """A source's tables.

    Attributes:
        directed: Whether the edges have a direction, if the source says.
        has_array_labels: Whether the label -1 means none, as it does in arrays.
        adjacency_size: If the edges are the entries of a matrix, its number of rows.
    """

    edges: BaseTable
    nodes: BaseTable | None = None
    directed: bool | None = None
    has_array_labels: bool = False
    adjacency_size: int | None = None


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
    if suffix in (".graphml", ".gexf", ".xml"):
        return networkx_tables(_read_xml(path, options.encoding), str(path), path.name)
    if suffix in (".json", *JSON_LINES):
        return _from_json(path, options)
    if suffix in WORKBOOKS:
        return _from_workbook(path, options)
    table = open_edges(path, options)
    return _from_apoc_table(table) if {"_id", "_start", "_end"} <= set(table.header or ()) else Tables(table)


def networkx_tables(graph: Any, source: str, title: str | None = None) -> Tables:
    ids = {node: str(node) for node in graph.nodes}
    if len(set(ids.values())) < len(ids):
        raise LitGuardError(f"{source}: two nodes have the same id as text, such as 1 and '1'. Rename one.")
    node_default, edge_default = (graph.graph.get(f"{kind}_default", {}) for kind in ("node", "edge"))
    nodes = [{":ID": ids[node], **node_default, **values} for node, values in graph.nodes(data=True)]
    edges = [
        {":START_ID": ids[u], ":END_ID": ids[v], **edge_default, **values}
        for u, v, values in graph.edges(data=True)
    ]
    return _from_records(nodes, edges, source, title or source, graph.is_directed())


def _from_records(
    nodes: list[Any], edges: list[Any], source: str, title: str, directed: bool | None
) -> Tables:
    import pandas as pd

    if not nodes:
        raise LitGuardError(f"{source}: has no nodes. Export the graph again.")
    edge_table = records_table(edges, source, f"the edges of {title}")
    if not edges:
        edge_table = FrameTable(pd.DataFrame(columns=[":START_ID", ":END_ID"]), source, edge_table.title)
    node_table = records_table(nodes, source, f"the nodes of {title}")
    edge_table.unit, node_table.unit = "edge", "node"
    return Tables(edge_table, node_table, directed)


def _read_xml(path: Path, encoding: str | None) -> Any:
    networkx, safe_xml = import_for("networkx", path), import_for("defusedxml.ElementTree", path)
    content = b"".join(read_chunks(path, MAX_DOCUMENT_BYTES))
    if encoding or not re.match(rb"<\?xml[^>]*encoding=.(?![uU][tT][fF])", content):
        # An editor that saves in another encoding leaves the declaration as it was.
        with TextFile(path, encoding, long_lines=True).open() as text:
            content = re.sub(r"\A\s*<\?xml[^>]*>", "", text.read()).encode()
    with parsing(path, "GraphML or GEXF"):
        # Entities are declared before the first element, and this parser refuses them.
        _, root = next(safe_xml.iterparse(io.BytesIO(content), events=("start",)))
        if not root.tag.endswith("gexf"):
            if root.tag == "graphml":  # With no namespace, which NetworkX needs.
                content = content.replace(
                    b"<graphml", b'<graphml xmlns="http://graphml.graphdrawing.org/xmlns"', 1
                )
            graphs = list(networkx.GraphMLReader()(path=io.BytesIO(content)))
            if len(graphs) != 1:
                raise LitGuardError(f"{path}: holds {len(graphs)} graphs in GraphML. Export one.")
            return graphs[0]
        graph = networkx.read_gexf(io.BytesIO(content))
    for _, values in graph.nodes(data=True):
        for name in _GEXF_EXTRAS:
            values.pop(name, None)
    return graph


def _from_json(path: Path, options: Options) -> Tables:
    content, lines = read_json_values(path, options.encoding)
    if isinstance(content, list) and all(
        isinstance(its, dict) and its.get("type") in ("node", "relationship") for its in content
    ):
        nodes, edges = ([its for its in content if its["type"] == kind] for kind in ("node", "relationship"))
        content = {"nodes": nodes, "edges": edges}
    if isinstance(content, list):
        return Tables(records_table(content, str(path), path.name, lines))
    with parsing(path, "a graph in node-link JSON"):
        graph = content.get("elements", content)  # Cytoscape's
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
    return _from_records(nodes, edges, str(path), path.name, directed if isinstance(directed, bool) else None)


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
        return Tables(open_edges(path, options))
    nodes, edges = ([name for name in sheets if role_of(name) == role] for role in ("nodes", "edges"))
    if len(sheets) == 2 and len(nodes) + len(edges) == 1 and role_of(path.name) != "edges":
        nodes, edges = (
            found or [name for name in sheets if name not in nodes + edges] for found in (nodes, edges)
        )
    if role_of(path.name) == "edges" and not nodes and len(edges) < 2:
        return Tables(open_edges(path, options, *edges))
    if len(nodes) > 1 or len(edges) != 1:
        raise LitGuardError(
            f"{path}: has the sheets {format_list(sheets)}. Name one of them nodes and one edges."
        )
    tables = Tables(
        open_edges(path, options, edges[0]), open_nodes(path, options, nodes[0]) if nodes else None
    )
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
