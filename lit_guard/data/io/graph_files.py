"""GraphML, GEXF, GML and Pajek, read by NetworkX. What it would drop or refuse is rewritten first."""

import io
import re
import shlex
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from lit_guard.data.limits import require_size
from lit_guard.data.tables.libraries import import_for, parsing
from lit_guard.data.tables.text import MAX_DOCUMENT_BYTES, TextFile, read_chunks
from lit_guard.errors import LitGuardError

XML = (".graphml", ".gexf")
PAJEK = (".net", ".paj", ".pajek")
GRAPH_FILES = (*XML, ".gml", *PAJEK)
_GEXF = "http://www.gexf.net/1.2draft"
_GEXF_TYPES = {"byte": "integer", "short": "integer", "biginteger": "long", "bigdecimal": "double"}
#: How each tool draws a node, which is no feature.
_GEXF_EXTRAS = ("viz", "spells", "parents", "slices", "pid")
_YED_EXTRAS = ("x", "y", "shape_type")
_GML_EXTRAS = ("graphics", "LabelGraphics")
_PAJEK_EXTRAS = ("id", "x", "y", "shape", "ic", "bc", "bw", "x_fact", "y_fact", "lc", "fos", "s_size")
_SHAPES = ("ellipse", "box", "diamond", "triangle", "cross", "empty", "house", "man", "woman")


def read_graph_file(path: Path, suffix: str, encoding: str | None) -> Any:
    networkx = import_for("networkx", path)
    content = b"".join(read_chunks(path, MAX_DOCUMENT_BYTES))
    if re.match(rb"<\?xml[^>]*encoding=.(?![uU][tT][fF])", content) and not encoding:
        return _read_xml(networkx, path, content)
    with TextFile(path, encoding, long_lines=True).open() as file:
        text = file.read()
    if suffix in PAJEK:
        return _read_pajek(networkx, path, text)
    if suffix == ".gml" and not text.lstrip().startswith("<"):
        return _read_gml(networkx, path, text)
    # An editor that saves in another encoding leaves the declaration as it was.
    return _read_xml(networkx, path, re.sub(r"\A\s*<\?xml[^>]*>", "", text).encode())


def _drop_attributes(graph: Any, names: tuple[str, ...]) -> Any:
    for _, values in graph.nodes(data=True):
        for name in names:
            values.pop(name, None)
    return graph


def _read_xml(networkx: Any, path: Path, content: bytes) -> Any:
    safe_xml = import_for("defusedxml.ElementTree", path)
    with parsing(path, "GraphML or GEXF"):
        # Entities are declared before the first element, and this parser refuses them.
        _, start = next(safe_xml.iterparse(io.BytesIO(content), events=("start",)))
        if start.tag.endswith("gexf"):
            return _drop_attributes(_read_gexf(networkx, ElementTree.fromstring(content)), _GEXF_EXTRAS)
        if start.tag == "graphml":  # With no namespace, which NetworkX needs.
            content = content.replace(
                b"<graphml", b'<graphml xmlns="http://graphml.graphdrawing.org/xmlns"', 1
            )
        if len(re.findall(rb"<(?:\w+:)?graph[\s>]", content)) > 1:
            content = _flatten_groups(ElementTree.fromstring(content))
        graphs = list(networkx.GraphMLReader()(path=io.BytesIO(content)))
    if len(graphs) != 1:
        raise LitGuardError(f"{path}: holds {len(graphs)} graphs in GraphML. Export one.")
    return _drop_attributes(graphs[0], _YED_EXTRAS if b"yworks.com" in content[:2000] else ())


def _flatten_groups(root: Any) -> bytes:
    """Move the nodes and edges of nested graphs to the top. A group stays a node only if an edge names it."""
    for graph in root.findall("{*}graph"):
        nodes, edges = (graph.findall(f".//{{*}}{kind}") for kind in ("node", "edge"))
        linked = {edge.get(end) for edge in edges for end in ("source", "target")}
        if len({its.get("edgedefault") for its in (graph, *graph.findall(".//{*}graph"))} - {None}) > 1:
            raise ValueError("it nests directed and undirected graphs")
        kept = [node for node in nodes if node.find("{*}graph") is None or node.get("id") in linked]
        for element in (*kept, *edges):
            element.attrib.pop("yfiles.foldertype", None)
            element[:] = [child for child in element if not child.tag.endswith("}graph")]
        graph[:] = [*(its for its in graph if not its.tag.endswith(("}node", "}edge"))), *kept, *edges]
    return ElementTree.tostring(root)


def _read_gexf(networkx: Any, root: Any) -> Any:
    """Read any version as 1.2, whose namespace and types every NetworkX knows."""
    for element in root.iter():
        namespace, _, tag = element.tag.rpartition("}")
        element.tag = tag if namespace.endswith("viz") else f"{{{_GEXF}}}{tag}"
    for attribute in root.iterfind(".//{*}attribute"):
        kind = _GEXF_TYPES.get(attribute.get("type"), attribute.get("type"))
        attribute.set("type", kind if kind in ("integer", "long", "float", "double", "boolean") else "string")
    # A node's caption would overwrite an attribute that is called label too.
    if root.find(".//{*}attributes[@class='node']/{*}attribute[@title='label']") is not None:
        key = root.find(".//{*}attributes[@class='node']/{*}attribute[@title='label']").get("id")
        for node in root.iterfind(".//{*}node"):
            values = [its.get("value") for its in node.iterfind("{*}attvalues/*") if its.get("for") == key]
            node.set("label", next(iter(values), ""))
    return networkx.read_gexf(io.BytesIO(ElementTree.tostring(root)))


def _read_gml(networkx: Any, path: Path, text: str) -> Any:
    """Read GML, whose nodes go by their labels if these all differ, and otherwise by their ids."""
    # NetworkX takes only ASCII, and a repeated edge only in a multigraph.
    text = re.sub(r"\bmultigraph\s+[01]\b", "", text.encode("ascii", "xmlcharrefreplace").decode())
    text = re.sub(r"(?m)^(\s*graph\s*\[)", r"\1 multigraph 1", text, count=1)
    with parsing(path, "GML"):
        graph = _drop_attributes(networkx.parse_gml(text, label=None), _GML_EXTRAS)
        names = {node: str(label) for node, label in graph.nodes(data="label") if label is not None}
        if len(set(names.values())) < len(graph):
            return graph
        return networkx.relabel_nodes(_drop_attributes(graph, ("label",)), names)


def _read_pajek(networkx: Any, path: Path, text: str) -> Any:
    """Read a network section by section: NetworkX takes all that follows the first edges for more of them."""
    sections: list[tuple[list[str], list[str]]] = []
    for line in map(str.strip, text.split("\n")):
        if line.startswith("*"):
            sections.append((line.lower().split(), []))
        elif line and not line.startswith("%") and sections:
            sections[-1][1].append(line)
    sections = [(words, lines) for words, lines in sections if words[0] != "*network"]
    with parsing(path, "a Pajek network"):
        if not sections or sections[0][0][0] != "*vertices":
            raise ValueError("it does not start with *Vertices")
        (words, lines), *others = sections
        size = int(words[1])
        # Vertices need no line of their own, so a few bytes could declare any number.
        require_size(path, size, 1000)
        vertices = {
            int(line.split()[0]): shlex.split(line.replace("'", "\\'") if '"' not in line else line)
            for line in lines
        }
        if len(vertices) < len(lines) or not all(0 < number <= size for number in vertices):
            raise ValueError(f"its vertices are not numbered once each from 1 to {size}")
        head = [f"*vertices {size}", *(_vertex_line(n, vertices.get(n, [])[2:]) for n in range(1, size + 1))]
        is_directed = any(lines and words[0].startswith("*arcs") for words, lines in others)
        graph = (networkx.MultiDiGraph if is_directed else networkx.MultiGraph)()
        graph.add_nodes_from(networkx.parse_pajek(head).nodes(data=True))
        for words, lines in others:
            links = _pajek_links(path, words[0], lines)
            if words[0] == "*matrix" and not is_directed:
                pairs = {(source, target) for source, target, _ in map(str.split, links)}
                links = [
                    its
                    for its in links
                    if (ends := its.split()[:2])[0] < ends[1] or tuple(ends[::-1]) not in pairs
                ]
            edges = list(networkx.parse_pajek(["*vertices 0", "*arcs", *links]).edges(data=True))
            if len(edges) < len(links):
                raise ValueError("an edge has one end")
            graph.add_edges_from(edges)
            if is_directed and words[0].startswith("*edges"):
                graph.add_edges_from((target, source, values) for source, target, values in edges)
        if len(graph) > size:
            raise ValueError(f"an edge names the vertex {list(graph)[size]}, but there are {size}")
    names = {str(number): words[1] for number, words in vertices.items() if len(words) > 1}
    graph = _drop_attributes(graph, _PAJEK_EXTRAS)
    return networkx.relabel_nodes(graph, names) if len(set(names.values())) == size else graph


def _vertex_line(number: int, rest: list[str]) -> str:
    """Return a vertex as NetworkX expects it: with two coordinates and a shape before its attributes."""
    while rest and (rest[0] in _SHAPES or re.fullmatch(r"[-+.\deE]*\d\.?", rest[0])):
        rest = rest[1:]
    return shlex.join([str(number), str(number), "0", "0", "box", *rest])


def _pajek_links(path: Path, section: str, lines: list[str]) -> list[str]:
    """Return a section as one line for each edge."""
    rows = list(map(str.split, lines))
    if section in ("*arcs", "*edges"):
        return lines
    if section in ("*arcslist", "*edgeslist"):
        return [f"{row[0]} {neighbour}" for row in rows for neighbour in row[1:]]
    if section == "*matrix":
        return [
            f"{i} {j} {its}" for i, row in enumerate(rows, 1) for j, its in enumerate(row, 1) if float(its)
        ]
    raise LitGuardError(
        f"{path}: has a section {section} besides its one network. Save the network as .net, and any classes as "
        ".clu for --data.labels_file."
    )
