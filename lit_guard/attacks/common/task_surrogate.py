"""The attacker's own model for links and for several labels a node: a two-layer GCN."""

from collections.abc import Callable
from dataclasses import replace

from torch import Tensor
from torch.nn import functional as F

from lit_guard.attacks.common.surrogate import fork_seed
from lit_guard.attacks.common.threads import one_thread
from lit_guard.backbones import GCN
from lit_guard.backbones.link_decoder import draw_examples, pair_logits
from lit_guard.data.graph import UNLABELLED, Graph
from lit_guard.data.kinds import LABELS, LINKS
from lit_guard.defenses.base import Defense
from lit_guard.defenses.fitting import adam_epochs, forward
from lit_guard.defenses.victim import Victim

_HIDDEN, _EPOCHS = 64, 100


def _link_loss(outputs: Tensor, links: Tensor, _: Tensor) -> Tensor:
    pairs, labels = draw_examples(links, len(outputs))
    return F.binary_cross_entropy_with_logits(pair_logits(outputs, pairs), labels)


def _label_loss(outputs: Tensor, nodes: Tensor, labels: Tensor) -> Tensor:
    return F.binary_cross_entropy_with_logits(
        outputs[nodes], (labels == 1).float(), (labels != UNLABELLED).float()
    )


#: For each kind of task, the loss of (outputs, examples, labels), and the outputs' width if it is not the classes'.
TASK_LOSSES: dict[str, tuple[Callable[[Tensor, Tensor, Tensor], Tensor], int | None]] = {
    LINKS: (_link_loss, _HIDDEN),
    LABELS: (_label_loss, None),
}


@one_thread()
def train_task_surrogate(graph: Graph, seed: int) -> Victim:
    """Train on the graph's training examples, and return the model as a white-box attack sees it."""
    known = replace(graph.with_labels_of(graph.train_mask), edge_attr=None)
    (loss, width), examples = TASK_LOSSES[graph.kind], known.examples("train")
    with fork_seed(seed):
        model = Defense().wrap(GCN(known.x.size(1), _HIDDEN, 2, width or known.num_classes), known)
        list(adam_epochs(model, lambda: loss(forward(model, known), *examples), _EPOCHS, "The surrogate"))
        return Victim.of(Defense(), model, known, known)
