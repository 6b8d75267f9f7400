"""The largest graph that is read."""

from lit_guard.errors import LitGuardError

MAX_NODES = 100_000_000
MAX_FEATURES = 1_000_000
MAX_CLASSES = 10_000
#: The most values in one table or array: 8 GB as float32.
MAX_CELLS = 2**31


def is_too_large(nodes: int, width: int) -> bool:
    """Whether a matrix is too large to be made dense."""
    return nodes * width > MAX_CELLS


def require_size(source: object, nodes: int, width: int = 1) -> None:
    """Refuse a declared size before any memory is taken for it."""
    if not (0 <= nodes <= MAX_NODES and width >= 0 and nodes * width <= MAX_CELLS):
        raise LitGuardError(
            f"{source}: declares {nodes:,} nodes{f' with {width:,} values each' if width != 1 else ''}, but "
            f"the limit is {MAX_NODES:,} nodes and {MAX_CELLS:,} values. Check the file."
        )


def require_table_size(source: object, rows: int, width: int, limit: int = MAX_CELLS) -> None:
    if rows * max(width, 1) > limit:
        raise LitGuardError(
            f"{source}: has {rows:,} rows of {width:,} columns, but the limit is {limit:,} values. "
            "Export fewer columns."
        )
