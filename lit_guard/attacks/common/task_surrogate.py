"""The attacker's own model for other tasks and for typed graphs: a two-layer GCN, or a GIN for whole graphs."""

from collections.abc import Callable
from dataclasses import replace

from torch import Tensor, nn
from torch.nn import functional as F

from lit_guard.attacks.common.surrogate import fork_seed, training_nodes
from lit_guard.attacks.common.threads import one_thread
from lit_guard.backbones import GCN
from lit_guard.backbones.building import BackboneRecipe
from lit_guard.backbones.link_decoder import draw_examples, pair_logits
from lit_guard.backbones.pooled import build_pooled
from lit_guard.backbones.typed_calling import build_typed
from lit_guard.data.graph import UNLABELLED, Graph
from lit_guard.data.graph_set import GraphSet
from lit_guard.data.kinds import GRAPHS, LABELS, LINKS, NODES
from lit_guard.data.typed_graph import TypedGraph
from lit_guard.defenses.base import Defense
from lit_guard.defenses.fitting import adam_epochs, forward
from lit_guard.defenses.victim import Victim

_HIDDEN, _POOLED, _EPOCHS = 64, 16, 100
#: On a poisoned graph, validation picks an early epoch of a link predictor. A converged surrogate is unlike that.
_LINK_EPOCHS = 20


def _link_loss(outputs: Tensor, links: Tensor, _: Tensor) -> Tensor:
    pairs, labels = draw_examples(links, len(outputs))
    return F.binary_cross_entropy_with_logits(pair_logits(outputs, pairs), labels)


def _label_loss(outputs: Tensor, nodes: Tensor, labels: Tensor) -> Tensor:
    return F.binary_cross_entropy_with_logits(
        outputs[nodes], (labels == 1).float(), (labels != UNLABELLED).float()
    )


def _class_loss(outputs: Tensor, nodes: Tensor, labels: Tensor) -> Tensor:
    return F.cross_entropy(outputs[nodes], labels)


#: For each kind of task, the loss of (outputs, examples, labels), and the outputs' width if it is not the classes'.
_TASK_LOSSES: dict[str, tuple[Callable[[Tensor, Tensor, Tensor], Tensor], int | None]] = {
    LINKS: (_link_loss, _HIDDEN),
    LABELS: (_label_loss, None),
    GRAPHS: (_class_loss, None),
    NODES: (_class_loss, None),
}


def needs_task_surrogate(graph: Graph) -> bool:
    """Return whether the attacks' usual surrogate, a GCN that classifies the nodes of a plain graph, won't do."""
    return graph.kind != NODES or graph.has_node_types


def _build(graph: Graph, width: int) -> nn.Module:
    sizes = {"hidden_channels": _HIDDEN, "num_layers": 2}
    if isinstance(graph, GraphSet):
        return build_pooled(
            BackboneRecipe("GIN", 0.0, sizes | {"hidden_channels": _POOLED}), graph, "sum", _POOLED
        )
    if isinstance(graph, TypedGraph):
        return build_typed(BackboneRecipe("GCN", 0.5, sizes), graph, width)
    return GCN(graph.x.size(1), _HIDDEN, 2, width)


@one_thread()
def train_task_surrogate(graph: Graph, seed: int) -> Victim:
    """Train on the graph's training examples, and return the model as a white-box attack sees it."""
    known = graph.with_labels_of(graph.train_mask)
    known = known if isinstance(known, TypedGraph) else replace(known, edge_attr=None)
    if graph.kind in (NODES, GRAPHS):
        training_nodes(known)
    (loss, width), examples = _TASK_LOSSES[graph.kind], known.examples("train")
    epochs = _LINK_EPOCHS if graph.kind == LINKS else _EPOCHS
    with fork_seed(seed):
        model = Defense().wrap(_build(known, width or known.num_classes), known)
        list(adam_epochs(model, lambda: loss(forward(model, known), *examples), epochs, "The surrogate"))
        return Victim.of(Defense(), model, known, known)
