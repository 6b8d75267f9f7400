"""Features and labels for a graph of numbered nodes, from files with a row for each node and no ids."""

from pathlib import Path

from lit_guard.data.conversion import dense_features
from lit_guard.data.io import roles
from lit_guard.data.io.arrays import is_array_file, read_array
from lit_guard.data.io.documents import open_nodes
from lit_guard.data.io.labels import read_labels
from lit_guard.data.io.side_files import is_counter
from lit_guard.data.options import Options
from lit_guard.data.parts import GraphParts
from lit_guard.data.tables import id_key, is_number, read_matrix
from lit_guard.data.tables.formats import TEXT, suffix_of
from lit_guard.errors import LitGuardError


def is_by_row(path: Path | None, role: str, options: Options) -> bool:
    """Return whether a file of features or labels is an array, or plain numbers or labels with no ids."""
    if path is None or is_array_file(path) or options.unencoded:
        return True
    if suffix_of(path) not in (*TEXT, ".clu") or path.is_dir():
        return False
    table = open_nodes(path, options)
    if table.width == 1 or role == "labels":
        return table.width == 1
    names, *rows = [table.header, *table.sample] if table.header else table.sample
    first = {id_key(row[0]) for row in rows}
    has_ids = (len(first) == len(rows) > 2 and all(map(str.isdecimal, first))) or any(
        map(roles.is_id_name, names)
    )
    return not has_ids and all(is_number(cell) for row in rows for cell in row)


def add_side_files(parts: GraphParts, files: dict[str, Path | None], options: Options) -> None:
    """Give a graph of numbered nodes the features and labels that it lacks."""
    features, labels = files["features"], files["labels"]
    if files.get("nodes") or (features and parts.features is not None) or (labels and parts.class_names):
        raise LitGuardError(
            f"{parts.source}: has its own features and labels, so name no other files for them."
        )
    for role in ("features", "labels"):
        if not is_by_row(files[role], role, options):
            raise LitGuardError(
                f"{files[role]}: has ids or text, but the nodes of {parts.source} go by their rows. Give the {role} "
                "alone, a row for each node in that order."
            )
    if features is not None and is_array_file(features):
        parts.features = dense_features(features, read_array(features))
    elif features is not None:
        matrix = read_matrix(features, encoding=options.encoding, decimal=options.mark)
        parts.features = (
            matrix[1:] if len(matrix) == parts.num_nodes + 1 and is_counter(matrix[0]) else matrix
        )
    if labels is not None:
        codes, names = read_labels(labels, parts.num_nodes, options.encoding, options.wants_label_sets)
        if len(codes) != parts.num_nodes:
            raise LitGuardError(
                f"{labels}: has {len(codes):,} labels for {parts.num_nodes:,} nodes. Give one for each."
            )
        parts.set_labels(codes, names)
    for role, file in (("features", features), ("labels", labels)):
        parts.log.notes += [f"{file.name}: the {role}"] if file else []
