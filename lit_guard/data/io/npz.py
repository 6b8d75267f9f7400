"""A whole graph in one .npz or .mat file: DeepRobust's layout, or plain arrays under their usual names."""

from typing import Any

import numpy as np
from scipy.sparse import coo_array

from lit_guard._utils.files import require_format
from lit_guard.data.conversion import dense_features, encode_labels
from lit_guard.data.io.arrays import Archive, MatFile
from lit_guard.data.io.held_out import HELD_OUT_KEYS, read_held_out
from lit_guard.data.io.split_files import part_of, read_splits
from lit_guard.data.limits import require_size
from lit_guard.data.options import Options
from lit_guard.data.parts import GraphParts
from lit_guard.errors import LitGuardError

EDGES = ("edges", "edge_index", "edge_list")
ADJACENCY = ("adj", "adjacency", "adj_matrix", "A", "Network", "network", "net", "Adj", "W", "homo")
FEATURES: tuple[str, ...] = ("attr_matrix", "node_features", "features", "x", "X", "feat", "node_feat")
FEATURES += ("feats", "Attributes", "attributes", "attrs", "Features", "fea")
LABELS = ("labels", "node_labels", "y", "Y", "label", "node_label", "Label", "Labels", "gnd", "group")
WEIGHTS = ("edge_weight", "edge_weights", "weights", "weight")


def holds_graph(archive: Archive) -> bool:
    return "adj_data" in archive or (
        len(archive.names) > 1 and any(name in archive for name in EDGES + ADJACENCY)
    )


def read_archive(archive: Archive, options: Options | None = None, needs_labels: bool = True) -> GraphParts:
    options, path = options or Options(), archive.path
    counted_from_one = isinstance(archive, MatFile) and archive.count_from_zero(
        [name for name in archive.names if name in EDGES or part_of(name) is not None]
    )
    features = archive.sparse("attr_") if "attr_data" in archive else archive.first(*FEATURES)
    labels = archive.sparse("labels_") if "labels_data" in archive else archive.first(*LABELS)
    if labels is None and needs_labels:
        labels = archive[LABELS[0]]
    adjacency = archive.sparse("adj_") if "adj_data" in archive else archive.first(*ADJACENCY)
    if adjacency is None:
        parts = from_edge_list(archive, features, labels)
    else:
        parts = from_adjacency(str(path), adjacency, features, labels)
    # lit-guard itself writes rows of labels only where a node may have several.
    if (
        getattr(labels, "ndim", 0) == 2
        and parts.label_sets is None
        and (options.wants_label_sets or "format" in archive)
    ):
        parts.set_labels(*encode_labels(path, labels, several=True))
    parts.log.remarks += ["its nodes are counted from 1 there, and from 0 here"] * counted_from_one
    require_one_graph(path, archive.first("batch"), archive.first("ptr"))
    parts.drop_classes(options.words("no_label"))  # By number, before the classes get their names.
    if "format" in archive:
        _add_our_arrays(parts, archive, np.asarray(labels))
    elif not options.unencoded:
        _add_names(parts, archive)
    if not options.unencoded:
        read_held_out(parts, archive.first)
        names = [name for name in archive.names if name not in HELD_OUT_KEYS]
        parts.splits = read_splits(path, names, archive.__getitem__, parts.num_nodes)
    parts.log.warn_of_unused(path.name, [name for name in archive.names if name not in archive.used])
    return parts


def edge_array(source: object, edges: np.ndarray) -> np.ndarray:
    """Return edges [2, E] from a row or a column for each edge."""
    if edges.ndim != 2 or 2 not in edges.shape or edges.dtype.kind not in "iuf" or (edges % 1 != 0).any():
        raise LitGuardError(
            f"{source}: the edges are {edges.dtype} {edges.shape}. Give [2, E] or [E, 2] integers."
        )
    return (edges if len(edges) == 2 else edges.T).astype(np.int64)


def from_edge_list(archive: Archive, features: Any, labels: Any) -> GraphParts:
    path, name = archive.path, next((name for name in EDGES if name in archive), "edge_index")
    given = archive[name]
    edges = edge_array(path, given.T if given.shape == (2, 2) and name != "edge_index" else given)
    features = None if features is None else dense_features(path, features)
    if labels is None:
        require_size(path, size := int(edges.max(initial=-1)) + 1 if features is None else features.shape[0])
        labels = np.full(size, np.nan)
    parts = GraphParts(str(path), edges, *encode_labels(path, labels), features)
    if (weights := archive.first(*WEIGHTS)) is not None:
        parts.weights = dense_features(path, weights).reshape(-1)
    if (attributes := archive.first("edge_attr", "edge_features", "edge_feat")) is not None:
        parts.edge_features = dense_features(path, attributes)
        if attributes.ndim == 1 and weights is None:
            parts.log.warnings.append(
                f"{path.name} has one feature for each edge, which is not used as its weight. If it is one, name "
                "the array edge_weight."
            )
    return parts


def _add_names(parts: GraphParts, archive: Archive) -> None:
    """Take the names of nodes and classes, unless they are pickles or do not fit."""
    for key in ("node_ids", "node_names"):
        ids = archive.text(key) or ()
        if parts.node_ids is None and len(set(ids)) == len(ids) == parts.num_nodes:
            parts.node_ids = ids
        else:
            archive.used.discard(key)
    names = archive.text("class_names") or ()
    if parts.label_sets is not None and len(set(names)) == len(names) == len(parts.label_sets.names):
        parts.set_labels(parts.label_sets.matrix, names)
    elif len(set(names)) == len(names) > 0 and all(
        its.isdecimal() and int(its) < len(names) for its in parts.class_names
    ):
        parts.class_names = tuple(names[int(number)] for number in parts.class_names)
    else:
        archive.used.discard("class_names")


def _add_our_arrays(parts: GraphParts, archive: Archive, labels: np.ndarray) -> None:
    """Take what `lit-guard attack` stores beside DeepRobust's arrays."""
    number = archive["format"]
    require_format(archive.path, {"format": number.item() if number.size == 1 else None}, 2)
    archive.used |= {"graph_index", "graph_ids", "node_type", "schema", "scoped_ids"}
    if "class_names" in archive:
        parts.set_classes(labels, archive["class_names"].ravel())
    if "node_ids" in archive:
        parts.set_node_ids(archive["node_ids"].ravel())
    if "edge_attr" in archive:
        parts.edge_features = dense_features(archive.path, archive["edge_attr"])
    parts.directed = "directed" in archive and bool(archive["directed"].all())
    parts.origin.derived = "derived_features" in archive and bool(archive["derived_features"].all())
    parts.origin.encoded = parts.origin.is_ours = True


def require_one_graph(source: object, batch: np.ndarray | None, ptr: np.ndarray | None) -> None:
    """Refuse PyG's batches of several graphs: an attack or a repair would link one graph to another."""
    count = max(1 if batch is None else len(np.unique(batch)), 1 if ptr is None else ptr.size - 1)
    if count > 1:
        raise LitGuardError(
            f"{source}: is a batch of {count:,} graphs, and one is expected. Give them one at a time, or delete "
            "batch and ptr to treat them as one graph."
        )


def from_adjacency(source: str, adjacency: Any, features: Any = None, labels: Any = None) -> GraphParts:
    if labels is None:
        require_size(source, size := adjacency.shape[0] if adjacency.ndim else 0)
        labels = np.full(size, np.nan)
    codes, class_names = encode_labels(source, labels)
    if adjacency.shape != (len(codes), len(codes)) or adjacency.dtype.kind not in "biuf":
        raise LitGuardError(
            f"{source}: the adjacency is {adjacency.dtype} of shape {adjacency.shape}, and there are "
            f"{len(codes):,} labels. Give a square matrix of numbers with a row for each label."
        )
    entries = coo_array(adjacency.astype(np.float32))
    edges = np.stack([entries.row, entries.col]).astype(np.int64)
    features = None if features is None else dense_features(source, features)
    return GraphParts(source, edges, codes, class_names, features, weights=entries.data)
