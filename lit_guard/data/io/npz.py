"""A whole graph in one .npz file: DeepRobust's layout, or plain arrays under their usual names."""

from collections.abc import Collection
from typing import Any

import numpy as np

from lit_guard._utils.files import require_format
from lit_guard.data.io.arrays import Archive
from lit_guard.data.io.split_files import splits_in
from lit_guard.data.options import Options
from lit_guard.data.parts import GraphParts, dense_features, encode_labels, listing, require_size
from lit_guard.errors import LitGuardError

EDGES = ("edges", "edge_index", "edge_list")
ADJACENCY = ("adj", "adjacency", "adj_matrix", "A")
FEATURES = ("attr_matrix", "node_features", "features", "x", "X", "feat", "node_feat")
LABELS = ("labels", "node_labels", "y", "Y", "label", "node_label")


def holds_graph(archive: Archive) -> bool:
    return "adj_data" in archive or (
        len(archive.names) > 1 and any(name in archive for name in EDGES + ADJACENCY)
    )


def read_archive(archive: Archive, options: Options | None = None, needs_labels: bool = True) -> GraphParts:
    options, path = options or Options(), archive.path
    features = archive.sparse("attr_") if "attr_data" in archive else archive.first(*FEATURES)
    labels = archive.sparse("labels_") if "labels_data" in archive else archive.first(*LABELS)
    if labels is None and needs_labels:
        labels = archive[LABELS[0]]
    adjacency = archive.sparse("adj_") if "adj_data" in archive else archive.first(*ADJACENCY)
    if adjacency is None:
        parts = _from_edge_list(archive, features, labels, options)
    else:
        labels = np.full(adjacency.shape[0] if adjacency.ndim else 0, np.nan) if labels is None else labels
        parts = from_adjacency(str(path), adjacency, features, labels, options.words("no_label"))
    if "format" in archive:
        _add_our_arrays(parts, archive, np.asarray(labels))
    elif not options.unencoded:
        _add_names(parts, archive)
    if not options.unencoded:
        parts.splits = splits_in(archive, parts.num_nodes)
    if unused := [name for name in archive.names if name not in archive.used]:
        parts.remarks.append(f"arrays not used: {listing(unused)}")
    return parts


def edge_array(source: object, edges: np.ndarray) -> np.ndarray:
    """[2, E] from a row or a column for each edge."""
    if edges.ndim != 2 or 2 not in edges.shape or edges.dtype.kind not in "iuf" or (edges % 1 != 0).any():
        raise LitGuardError(
            f"{source}: the edges are {edges.dtype} {edges.shape}. Give [2, E] or [E, 2] integers."
        )
    return (edges if len(edges) == 2 else edges.T).astype(np.int64)


def _from_edge_list(archive: Archive, features: Any, labels: Any, options: Options) -> GraphParts:
    path, name = archive.path, next(name for name in EDGES if name in archive)
    given = archive[name]
    edges = edge_array(path, given.T if given.shape == (2, 2) and name != "edge_index" else given)
    features = None if features is None else dense_features(path, features)
    if labels is None:
        require_size(path, size := int(edges.max(initial=-1)) + 1 if features is None else len(features))
        labels = np.full(size, np.nan)
    parts = GraphParts(str(path), edges, *encode_labels(path, labels, options.words("no_label")), features)
    if (weights := archive.first("edge_weight", "edge_weights", "weights")) is not None:
        parts.weights = dense_features(path, weights).reshape(-1)
    if (attributes := archive.first("edge_attr", "edge_features")) is not None:
        parts.edge_features = dense_features(path, attributes)
    return parts


def _add_names(parts: GraphParts, archive: Archive) -> None:
    """Names that are pickles, or that do not fit, are left unused."""
    for key in ("node_ids", "node_names"):
        if (
            parts.node_ids is None
            and (ids := archive.text(key))
            and len(set(ids)) == len(ids) == parts.num_nodes
        ):
            parts.node_ids = ids
        else:
            archive.used.discard(key)
    names = archive.text("class_names") or ()
    if len(set(names)) == len(names) > 0 and all(
        its.isdecimal() and int(its) < len(names) for its in parts.class_names
    ):
        parts.class_names = tuple(names[int(number)] for number in parts.class_names)
    else:
        archive.used.discard("class_names")


def _add_our_arrays(parts: GraphParts, archive: Archive, labels: np.ndarray) -> None:
    """What `lit-guard attack` stores beside DeepRobust's arrays."""
    number = archive["format"]
    require_format(archive.path, {"format": number.item() if number.size == 1 else None}, 1)
    if "class_names" in archive:
        names = tuple(map(str, archive["class_names"].ravel()))
        if (
            labels.ndim != 1
            or labels.dtype.kind not in "iu"
            or not np.isin(labels, range(-1, len(names))).all()
        ):
            raise LitGuardError(
                f"{archive.path}: its labels are not indices into its class_names. Write it again."
            )
        parts.labels, parts.class_names = labels.astype(np.int64), names
    if "node_ids" in archive:
        parts.node_ids = tuple(map(str, archive["node_ids"].ravel()))
        if not len(set(parts.node_ids)) == len(parts.node_ids) == parts.num_nodes:
            raise LitGuardError(f"{archive.path}: node_ids does not name each node once. Write it again.")
    if "edge_attr" in archive:
        parts.edge_features = dense_features(archive.path, archive["edge_attr"])
    parts.directed = "directed" in archive and bool(archive["directed"].all())
    parts.derived = "derived_features" in archive and bool(archive["derived_features"].all())
    parts.encoded = parts.is_ours = True


def from_adjacency(
    source: str, adjacency: Any, features: Any, labels: Any, no_label: Collection[str] = ()
) -> GraphParts:
    from scipy.sparse import coo_array

    codes, class_names = encode_labels(source, labels, no_label)
    if adjacency.shape != (len(codes), len(codes)) or adjacency.dtype.kind not in "biuf":
        raise LitGuardError(
            f"{source}: the adjacency is {adjacency.dtype} of shape {adjacency.shape}, and there are "
            f"{len(codes):,} labels. Give a square matrix of numbers with a row for each label."
        )
    entries = coo_array(adjacency.astype(np.float32))
    return GraphParts(
        source,
        edges=np.stack([entries.row, entries.col]).astype(np.int64),
        labels=codes,
        class_names=class_names,
        features=None if features is None else dense_features(source, features),
        weights=entries.data,
    )
