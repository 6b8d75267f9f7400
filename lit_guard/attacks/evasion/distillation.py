"""Surrogates that learn a model's behaviour from its scores, for attacks to transfer from."""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from lit_guard._utils.console import progress
from lit_guard.attacks.common.flip_space import FlipSpace, distinct_pairs
from lit_guard.attacks.evasion.ascent import Relaxation
from lit_guard.attacks.evasion.proposals import Neighbourhoods, Proposals
from lit_guard.data.graph import Graph
from lit_guard.data.graph_set import GraphSet
from lit_guard.data.kinds import LABELS, LINKS
from lit_guard.data.scenario import Flips
from lit_guard.defenses.repair.relaxed import typical_margin
from lit_guard.sparse.edges import Edges
from lit_guard.sparse.products import SparseFeatures

_HIDDEN, _STEPS, _LR, _WEIGHT_DECAY = 32, 160, 0.02, 1e-4
#: The model is asked about this many graphs, each with random flips as many as this share of the edges.
_PROBES, _PROBE_RATE = 16, 0.5
#: The teacher's typical margin, in the logits that the surrogate learns.
_MARGIN = 8.0
_BINS = 24
#: The defended surrogate drops the edges of a lower cosine, as GNNGuard does.
_FLOOR = 0.1


class _Surrogate(nn.Module):
    """Two graph convolutions that learn their normalisation, and how much each sender and each similarity counts."""

    def __init__(self, x: Tensor, classes: int, bounds: Tensor | None) -> None:
        super().__init__()
        self._sparse = SparseFeatures.if_worthwhile(x)
        if self._sparse is None:
            x = (x - x.mean(0)) / x.std(0).nan_to_num().clamp_min(1e-6)
        self._x, self._scale = x, 3 / float(x.norm(dim=1).mean().clamp_min(1e-12))
        hidden = max(_HIDDEN, classes)
        self.first, self.second = nn.Linear(x.size(1), 2 * hidden + 1), nn.Linear(hidden, 2 * classes + 1)
        # Powers of the sender's and the receiver's degree: ½ and ½ in a GCN, 0 and 1 for a mean, 0 and 0 for a sum.
        self.powers = nn.Parameter(torch.full((2, 2), 0.5))
        self.gates, self._bounds = nn.Parameter(torch.full((_BINS + 1,), 0.5)), bounds

    def embed(self) -> Tensor:
        weight = self.first.weight * self._scale
        return self.first.bias + (self._x @ weight.T if self._sparse is None else self._sparse.times(weight))

    def gate(self, cosines: Tensor) -> Tensor:
        if self._bounds is None:
            return (cosines >= _FLOOR).float()
        return (4 * self.gates).sigmoid().index_select(0, torch.bucketize(cosines, self._bounds))

    def forward(self, embedded: Tensor, edges: Edges, weight: Tensor) -> Tensor:
        def convolve(values: Tensor, powers: Tensor) -> Tensor:
            (sent, own), attention = values[:, 1:].chunk(2, dim=1), (3 * (values[:, :1] / 6).tanh()).exp()
            degree = attention + edges.matmul(weight, attention)
            sent = sent * attention * degree ** -powers[0]
            return (edges.matmul(weight, sent) + sent) * degree ** -powers[1] + 0.2 * own

        return convolve(self.second(convolve(embedded, self.powers[0]).relu()), self.powers[1])


class Distillation:
    """The model's scores on the clean graph and on some randomly flipped ones. Seed torch first.

    `effort` scales the number of those graphs and of the training steps.
    """

    def __init__(
        self, graph: Graph, predict: Callable[[Tensor], Tensor], near: Neighbourhoods, effort: float = 1.0
    ) -> None:
        self._graph, self._near, self._steps = graph, near, round(_STEPS * effort)
        count = max(round(_PROBE_RATE * graph.num_edges), graph.num_nodes // 4)
        proposals, none = Proposals(FlipSpace.of(graph, count), near), Flips().pairs
        clean = predict(none)
        # Outputs that are no classes' logits are learnt as they are, in units of their spread.
        self._has_classes, self._unit = graph.kind not in (LABELS, LINKS), float(clean.std().clamp_min(1e-12))
        sharpness = _MARGIN / typical_margin(clean) if self._has_classes else 1 / self._unit
        self._examples = []
        for number in range(1 + max(2, round(_PROBES * effort**2))):
            pairs = proposals.draw(count, torch.ones(graph.num_nodes), none)[0] if number else none
            pairs = pairs[:, distinct_pairs(graph, pairs)]
            flipped = graph.flipped(pairs)
            edges = Edges.merged(flipped.edge_index, flipped.edge_weight, graph.num_nodes)
            target = sharpness * (predict(pairs) if number else clean)
            target = target.softmax(1) if self._has_classes else target
            self._examples.append((edges, near.of_pairs(torch.stack([edges.col, edges.row])), target))

    def _pool(self, outputs: Tensor) -> Tensor:
        """In a set of graphs, give each node its graph's sum."""
        if not isinstance(graphs := self._graph, GraphSet):
            return outputs
        sums = outputs.new_zeros(graphs.num_graphs, outputs.size(1)).index_add(0, graphs.graph_index, outputs)
        return sums[graphs.graph_index] * (graphs.num_graphs / graphs.num_nodes)

    def fit(self, defended: bool = False) -> Relaxation:
        """Train a surrogate. A `defended` one filters edges by similarity; the other learns whether to."""
        _, cosines, target = self._examples[-1]
        ranks = torch.linspace(0, max(len(cosines) - 1, 0), _BINS + 2)[1:-1].long()
        bounds = None if defended else F.pad(cosines.sort().values, (0, 1))[ranks].unique()
        model = _Surrogate(self._graph.x.float(), target.size(1), bounds)
        optimizer = torch.optim.Adam(model.parameters(), _LR, weight_decay=_WEIGHT_DECAY, fused=True)
        for step in progress(range(self._steps), what="Fitting a surrogate", unit="step"):
            optimizer.param_groups[0]["lr"] = _LR * min(1, 2 * (1 - step / self._steps))
            edges, cosines, target = self._examples[step % len(self._examples)]
            weight = model.gate(cosines) * (1 if edges.weight is None else edges.weight)
            optimizer.zero_grad()
            outputs = self._pool(model(model.embed(), edges, weight))
            (F.cross_entropy if self._has_classes else F.mse_loss)(outputs, target).backward()
            optimizer.step()
        embedded = model.requires_grad_(False).embed()

        def scores(edge_index: Tensor, edge_weight: Tensor, cosines: Tensor) -> Tensor:
            edges = Edges.merged(edge_index, edge_weight * model.gate(cosines), len(embedded))
            return self._pool(model(embedded, edges, edges.weight)) * (1 if self._has_classes else self._unit)

        return Relaxation(scores, self._near)
