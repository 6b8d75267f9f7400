"""What a defense is. A new one subclasses `Defense` and is named in a config by its class path."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any, ClassVar

from torch import Tensor, nn
from torch.optim import Optimizer

from lit_guard.data.graph import Graph
from lit_guard.data.kinds import EVERY_KIND
from lit_guard.defenses.findings import Findings
from lit_guard.defenses.training_step import TrainingStep
from lit_guard.sparse.interception import accelerate

#: From node indices [R] to the share [R, N] of its weight that an edge into each, from each node, would keep.
Trust = Callable[[Tensor], Tensor]
#: From `edge_index` [2, E], `edge_weight` [E] and each edge's trust [E] to the logits [N, classes].
Relaxed = Callable[[Tensor, Tensor, Tensor], Tensor]


class Defense:
    """A defense changes the graph, the model or both. This base class changes neither.

    The graph that it is handed has the training and validation labels. Validation labels may only select.
    `trust` and `relaxed` serve the adaptive attacks alone, which hand it the training labels and no others.

    Example:
        >>> from datamodules import Synthetic
        >>> class NoEdges(Defense):
        ...     def prepare(self, graph):
        ...         return graph.with_edges(graph.edge_index[0] < 0)
        >>> NoEdges().prepare(Synthetic().known_graph).num_edges
        0
    """

    #: The kinds of task that it can defend, from `lit_guard.data.kinds`.
    serves: ClassVar[tuple[str, ...]] = EVERY_KIND
    #: A sweep redoes the cells of a shipped defense when this rises. Your own goes by its code.
    revision: ClassVar[int] = 1
    #: Keys of the config's model section that this defense's authors set otherwise. A config's own values win.
    model_defaults: ClassVar[Mapping[str, Any]] = {}

    def for_kind(self, kind: str) -> "Defense":
        """Return what acts for this defense in a kind of task that it serves. Another names this as `stands_for`."""
        return self

    def prepare(self, graph: Graph) -> Graph:
        """The graph to train and predict on, with the same nodes. It runs once a graph, on the CPU.

        If it draws from the global random generators, it runs once for each run's seed.

        The loss covers the `train_mask` of the result, so a defense can add labels of its own.
        """
        return graph

    def wrap(self, backbone: nn.Module, graph: Graph) -> nn.Module:
        """The model to train, called as `model(x, edge_index, edge_weight=..., edge_attr=...)`.

        `graph` is the prepared one. If the model or its backbone has a method `penalty()`, that joins the loss.
        A model with no parameter that requires a gradient is not trained, and its buffers are its checkpoint.
        """
        return accelerate(backbone)

    def configure_optimizers(
        self, model: nn.Module, make: Callable[..., Optimizer]
    ) -> list[Optimizer] | None:
        """Return the optimizers for `training_step`, or None for the user's one over all parameters.

        `make(parameters, **options)` builds one of the kind that the user chose.
        """
        return None

    def training_step(self, step: TrainingStep) -> Tensor:
        """Override this to own the training: take any steps, and return the loss to log. This is the usual one."""
        return step.update(step.loss())

    @property
    def owns_training(self) -> bool:
        return type(self).training_step is not Defense.training_step

    def choosing_epoch(self, model: nn.Module) -> AbstractContextManager[None]:
        """Return a context for the validations that pick the best epoch, in which `model` may show a part of itself."""
        return nullcontext()

    def findings(self, model: nn.Module, prepared: Graph) -> Findings:
        """Return what `model` found out about the graph, for the result. Unlike warnings, a healthy run has these."""
        return Findings()

    def warnings(self, model: nn.Module, prepared: Graph) -> list[str]:
        """Sentences on what is doubtful about `model`, which came from `wrap`. A healthy run has none."""
        return []

    def radii(self, model: nn.Module, prepared: Graph) -> Tensor | None:
        """For each node [N], the number of edge flips that provably cannot change its class, if there is a proof."""
        return None

    def trust(self, graph: Graph) -> Trust | None:
        """How far each pair would be trusted as an edge of `graph`, from 0 (dropped) to 1. None trusts all.

        Without it, the attacks find out by handing `prepare` and the model some new edges.
        `graph` is not prepared, and may be partly poisoned. Masks will do in place of shares.
        """
        return None

    def relaxed(self, model: nn.Module, graph: Graph, prepared: Graph) -> Relaxed:
        """The defended logits as a function of edges that replace `graph`'s, differentiable in their weights.

        `model` came from `wrap`, was trained on `prepared`, and is the caller's to change. This version
        scales each edge by its trust, which is exact if `prepare` does no more than drop or weight edges.
        """
        options = {} if prepared.node_vectors is None else {"node_vectors": prepared.node_vectors}
        return lambda edge_index, edge_weight, trust: model(
            prepared.x, edge_index, edge_weight=edge_weight * trust, **options
        )
