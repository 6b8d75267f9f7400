"""The base of the adapters that let a backbone run on a typed graph or a set of graphs."""

from typing import Any

from torch import nn

from lit_guard.data.graph import Graph
from lit_guard.sparse.calls import own, parameters_of


class Adapter(nn.Module):
    """Wraps a backbone so that it is called as `model(x, edge_index, edge_weight)`, as defenses and attacks do.

    What else it needs to know, such as each node's type or graph, it takes from the graph that it was last bound to.
    The edges of a call may differ from that graph's; the nodes may not.
    """

    def __init__(self, inner: nn.Module) -> None:
        super().__init__()
        self.inner, self.uses_edges = inner, getattr(inner, "uses_edges", True)

    def bind(self, graph: Any) -> None:
        raise NotImplementedError

    def call_inner(self, *args: Any, **optional: Any) -> Any:
        """Call the backbone, with those of the `optional` arguments that are not None and that it takes."""
        named = parameters_of(own(self.inner.forward)).named
        return self.inner(
            *args, **{key: its for key, its in optional.items() if its is not None and key in named}
        )


def bind_graph(model: nn.Module, graph: Graph) -> None:
    """Show the adapters in a model the graph that it is about to run on."""
    if type(graph) is not Graph:
        for module in model.modules():
            if isinstance(module, Adapter):
                module.bind(graph)
