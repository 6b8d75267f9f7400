"""The values that a forged feature may take."""

from torch import Tensor

from lit_guard.data.graph import Graph
from lit_guard.errors import LitGuardError


class Columns:
    """The real features' ranges. A column of one value is neither binary nor continuous, and is never forged.

    Attributes:
        low: Each column's least value, [D]. `high` likewise.
        binary: Which columns hold just 0 and 1, [D].
        continuous: Which others vary, [D].
        ones: The mean number of ones in a node's binary columns.
    """

    def __init__(self, attack: object, graph: Graph) -> None:
        x = graph.x
        self.low: Tensor = x.amin(0)
        self.high: Tensor = x.amax(0)
        varies = self.low < self.high
        if graph.derived_features or not varies.any():
            raise LitGuardError(
                f"data.attack: {type(attack).__name__} forges features, and this graph has none of its own that "
                "vary. Give the nodes features, or attack the edges, as PRBCD does."
            )
        self.binary = varies & ((x == 0) | (x == 1)).all(0)
        self.continuous = varies & ~self.binary
        self.ones = float(x.sum(0)[self.binary].double().sum()) / graph.num_nodes
