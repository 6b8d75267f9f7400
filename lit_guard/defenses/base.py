"""What a defense is. A new one subclasses `Defense` and is named in a config by its class path."""

from torch import nn

from lit_guard.gnnguard import accelerate
from lit_guard.graph import Graph


class Defense:
    """A defense changes the graph, the model or both. This base class changes neither.

    The graph that it is handed has the training and validation labels. Validation labels may only select.
    """

    def prepare(self, graph: Graph) -> Graph:
        """The graph to train and predict on, with the same nodes. It runs once a graph, on the CPU.

        The loss covers the `train_mask` of the result, so a defense can add labels of its own.
        """
        return graph

    def wrap(self, backbone: nn.Module, graph: Graph) -> nn.Module:
        """The model to train, called as `model(x, edge_index, edge_weight=..., edge_attr=...)`.

        `graph` is the prepared one. If the model has a method `penalty()`, its value joins the loss.
        """
        return accelerate(backbone)
