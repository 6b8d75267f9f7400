"""Checks the options for typed graphs and for sets of graphs against the source, and chooses the folds."""

from lit_guard._utils.hashing import digest_of_tensors
from lit_guard.data.graph import UNLABELLED
from lit_guard.data.graph_set import GraphSet
from lit_guard.data.io.locate import Source
from lit_guard.data.io.set_objects import SET
from lit_guard.data.io.typed_parts import TYPED
from lit_guard.data.kinds import LINKS
from lit_guard.data.options import Options
from lit_guard.data.read_log import ReadLog
from lit_guard.errors import LitGuardError

_FOLDS, _FEWEST_FOLDS = 10, 3
_ONLY_FOR = {SET: ("graph_column", "folds"), TYPED: ("node_type_column", "edge_type_column", "target_type")}
_SPLITS_OF_NODES = ("split", "split_column", "split_shares", "split_index")
#: These pick nodes by their number or renumber them.
_ONLY_FOR_PLAIN = ("split", "largest_component", "time_column", "edge_time_column")


def require_fitting_options(source: Source, options: Options) -> None:
    parts = source.parts
    name = parts.structure and parts.structure.name
    trained_on_set = "graphs" in (options.stored or {})
    if options.stored is not None and (name == SET) != trained_on_set:
        wanted = SET if trained_on_set else "one graph"
        raise LitGuardError(
            f"{parts.source}: the checkpoint is for {wanted}, and this is not. Give {wanted}."
        )
    if "schema" in (options.stored or {}) and name != TYPED:
        raise LitGuardError(
            f"{parts.source}: has no types, but the checkpoint was trained with some. Add them."
        )
    for needed, names in _ONLY_FOR.items():
        for option in (its for its in names if name != needed and getattr(options, its) is not None):
            parts.log.problems.append(
                f"data.{option} is for {needed}, and {parts.source} is none. Leave it out."
            )
    for option in _SPLITS_OF_NODES if options.read_for == LINKS else ():
        if getattr(options, option) is not None:
            raise LitGuardError(
                f"data.{option} splits the nodes, but {LINKS} holds out edges. Give model.val_share and "
                "model.test_share, or a column named split in the table of edges."
            )
    unfit = [its for its in _ONLY_FOR_PLAIN if getattr(options, its)] + ["edges_file"] * bool(source.overlay)
    if name is not None and unfit:
        raise LitGuardError(f"data.{unfit[0]} does not serve {name}, which {parts.source} is. Leave it out.")


def count_folds(graphs: GraphSet, options: Options, log: ReadLog) -> int:
    """Return the number of folds for a set that has no split; 0 if it is only to be classified."""
    labelled = int((graphs.y != UNLABELLED).sum())
    folds = options.folds or max(_FEWEST_FOLDS, min(_FOLDS, labelled // _FEWEST_FOLDS))
    if labelled < folds and options.needs_labels:
        raise LitGuardError(f"data.folds is {folds}, but only {labelled} graphs have a label. Lower it.")
    if 0 < labelled < graphs.num_graphs:
        log.remarks.append(f"{graphs.num_graphs - labelled:,} of the graphs without a label")
    if labelled >= folds and not options.predicting:
        log.remarks.append(f"{folds} stratified folds")
    return folds if labelled >= folds else 0


def digest_of_set(graphs: GraphSet) -> str:
    """Return a digest of the graphs' sizes and labels, which decide the folds. An attack changes neither."""
    return digest_of_tensors([graphs.graph_index, graphs.y])
