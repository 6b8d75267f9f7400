"""Evaluates a stack of common layers on a large graph: all nodes layer by layer, or a few from their neighbourhood."""

import weakref
from contextlib import ExitStack
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch_geometric.nn.models.basic_gnn import BasicGNN

from lit_guard.gnnguard.equations import importance_scale
from lit_guard.gnnguard.estimator import CoefficientEstimator
from lit_guard.gnnguard.guarded import GuardedModel
from lit_guard.gnnguard.streaming import StreamedGuard, settings_key
from lit_guard.sparse.adjacency import Adjacency
from lit_guard.sparse.calls import Overridden
from lit_guard.sparse.chunks import Chunking, is_nodewise
from lit_guard.sparse.edges import Coefficients
from lit_guard.sparse.interception import AcceleratedModel
from lit_guard.sparse.kernels import Input, Kernel, usable_kernel
from lit_guard.sparse.products import without_autocast
from lit_guard.sparse.sampled import Context, SampledEdges, WholeGraph
from lit_guard.sparse.similarity import similarity_of_pairs

_MAX_EDGES_A_HOP = 2**21


def is_layerwise(model: nn.Module) -> bool:
    """Whether it is one of PyG's stock models on the fast path, with no defense or one plain measure."""
    if type(model) not in (AcceleratedModel, GuardedModel):
        return False
    backbone: Any = model.backbone
    if getattr(backbone.forward, "__func__", None) is not BasicGNN.forward or not is_nodewise(backbone):
        return False
    if isinstance(model, GuardedModel) and (
        not model._is_uniform or callable(model.estimator.comparisons.measure)
    ):
        return False
    return all(usable_kernel(layer, isinstance(model, GuardedModel)) for layer in backbone.convs)


@torch.no_grad()
def evaluate_layerwise(model: Any, whole: WholeGraph, chunking: Chunking) -> Tensor:
    """Return the outputs for all nodes. A guarded model's `coefficients` then show a sample of the edges."""
    layers = model.backbone.convs
    guard = StreamedGuard(model.estimator, whole) if isinstance(model, GuardedModel) else None

    def run(number: int, h: Tensor, *_: Any, **__: Any) -> Tensor:
        layer = layers[number]
        kernel: Any = usable_kernel(layer, guard is not None)
        if guard is None:
            omega = _unguarded(kernel, layer, whole.incoming)
        else:
            with without_autocast(h):
                guard.advance(f"convs.{number}", h, is_last=number + 1 == len(layers))
            omega = Coefficients(guard.edges, guard.neighbour, guard.own)  # type: ignore[arg-type]
        if kernel.only_sums and chunking.device == h.device:
            return kernel(layer, Input(h, None if number else whole.sparse_features), omega).to(h.dtype)
        return chunking.run(kernel, layer, h, omega)

    with ExitStack() as stack:
        for number, layer in enumerate(layers):
            stack.enter_context(Overridden(layer, forward=partial(run, number)))
        out = model.backbone(whole.x.to(next(model.parameters()).dtype), torch.empty(2, 0, dtype=torch.long))
    if guard is not None:
        vars(model)["_latest"] = guard.records
    return out


def _unguarded(kernel: Kernel, layer: Any, edges: Adjacency) -> Coefficients:
    of_target, of_source, own = kernel.normalise(layer, edges.degree)
    values = torch.ones(len(edges.col)) if edges.weight is None else edges.weight.clone()
    for block in edges.blocks():
        values[block.span] *= block.spread(of_target) * of_source.index_select(0, block.col)
    return Coefficients(edges, values, own)  # type: ignore[arg-type]


@torch.no_grad()
def evaluate_nodes(model: Any, whole: WholeGraph, targets: Tensor, device: torch.device) -> Tensor | None:
    """Return the outputs of a full pass for `targets`, from the edges and the features that can change them.

    Return None if those are too many for one pass, as they may be near a hub.
    """
    estimator = model.estimator if isinstance(model, GuardedModel) else None
    layers = len(model.backbone.convs)
    # Pruning an edge takes α_vu too, and so the neighbours' neighbours in each layer.
    hops = 2 * layers - 1 if estimator is not None and estimator.weight is not None else layers
    reached = frontier = targets.unique()
    parts = []
    for _ in range(hops):
        if (
            int((whole.incoming.pointer[frontier + 1] - whole.incoming.pointer[frontier]).sum())
            > _MAX_EDGES_A_HOP
        ):
            return None
        parts.append(part := _Rows(whole, frontier, estimator))
        sources = part.source.unique()
        frontier = sources[~torch.isin(sources, reached, assume_unique=True)]
        reached = torch.cat([reached, frontier])
    nodes = reached.sort().values
    target, source, weight, back = (
        torch.cat([getattr(part, name) for part in parts]) for name in ("target", "source", "weight", "back")
    )
    target, order = target.sort(stable=True)
    row, col = torch.searchsorted(nodes, target), torch.searchsorted(nodes, source[order])

    def find_sums(estimator: CoefficientEstimator) -> Tensor:
        if (known := whole.derived.get(settings_key(estimator, "sums"))) is not None:
            return known[:, nodes]
        # The outermost nodes' own edges matter only where α_vu can tip the pruning.
        sums, undecided = torch.zeros(2, len(nodes)), parts[-1].undecided_sources(estimator)
        for part in (*parts, _Rows(whole, undecided, estimator)):
            sums[:, torch.searchsorted(nodes, part.nodes)] = part.sums
        return sums

    x = whole.x.index_select(0, nodes).to(device, next(model.parameters()).dtype)
    tensors = [its.to(device) for its in (row, col, weight[order], torch.ones(len(row)), back[order])]
    edges = SampledEdges(Context(whole, nodes, weakref.ref(x), find_sums), *tensors)
    out = model(x, edges.as_edge_index(), edge_weight=edges.weight)
    return out[torch.searchsorted(nodes, targets).to(device)]


class _Rows:
    """The edges into some nodes, without those that the guard's floor drops for good."""

    def __init__(self, whole: WholeGraph, nodes: Tensor, estimator: CoefficientEstimator | None) -> None:
        edges = whole.incoming
        place, entries = edges.entries_of(nodes)
        source = edges.col[entries].long()
        weight = torch.ones(len(entries)) if edges.weight is None else edges.weight[entries]
        if estimator is not None:
            raw = similarity_of_pairs(estimator.comparisons.measure, whole.vectors, nodes[place], source)
            similarity = estimator.cut(raw)
            terms = torch.stack([similarity.sign(), similarity]) * weight
            self.sums = torch.zeros(2, len(nodes)).index_add_(1, place, terms)
            kept = (similarity if estimator.stay_dropped else weight).nonzero().view(-1)
            place, source, weight, self._weighted = place[kept], source[kept], weight[kept], terms[1, kept]
        self.nodes, self.target, self.source, self.weight, self._place = (
            nodes,
            nodes[place],
            source,
            weight,
            place,
        )
        self.back = whole.reverse_weights(nodes, place, source, weight)

    def undecided_sources(self, estimator: CoefficientEstimator) -> Tensor:
        alpha = self._weighted * importance_scale(*self.sums)[0][self._place]
        alpha = alpha.to(next(estimator.parameters(), alpha).device)
        low, high = (estimator.prune(alpha, torch.full_like(alpha, back)) for back in (0.0, 1.0))
        return self.source[(low != high).cpu()].unique()
