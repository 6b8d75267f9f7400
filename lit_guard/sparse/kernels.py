"""The fast path: PyG's common layers as sparse products, with the layer's own weights.

Each kernel takes any coefficients: the guard's, or the `unguarded` ones that give the layer's usual output.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch_geometric.nn import MLP, GATConv, GCNConv, GINConv, GraphConv, Linear, MessagePassing, SAGEConv

from lit_guard.sparse.attention import attention
from lit_guard.sparse.calls import LayerCall, Overridden
from lit_guard.sparse.edges import Coefficients, Edges
from lit_guard.sparse.products import SparseFeatures, full_precision, without_autocast


class Input:
    """A layer's input, with its sparse form if it has one."""

    def __init__(self, x: Tensor, sparse: SparseFeatures | None = None) -> None:
        needs_form = sparse is None and x.layout is not torch.strided
        self.x, self.sparse = x, SparseFeatures.if_worthwhile(x) if needs_form else sparse

    def through(self, linear: Any) -> Tensor:
        """x Wᵀ, without the bias, which belongs after the aggregation."""
        if isinstance(linear.weight, nn.UninitializedParameter):
            linear(torch.zeros(1, self.x.size(1), dtype=self.x.dtype, device=self.x.device))
        return F.linear(self.x, linear.weight) if self.sparse is None else self.sparse.times(linear.weight)

    def mix(self, linear: Any, mix: Callable[[Tensor], Tensor]) -> Tensor:
        """linear(mix(x)). A weighted sum commutes with the product, so it is taken on the narrower side."""
        if self.sparse is None and self.x.size(1) < _width(linear):
            return linear(mix(self.x).to(self.x.dtype))
        return plus(mix(self.through(linear)), linear.bias)


def _width(linear: Any) -> int:
    return linear.out_channels if isinstance(linear, Linear) else linear.out_features


class Kernel(ABC):
    aggregations: tuple[str, ...] = ("add", "sum")
    #: Whether it reads the edges by `Coefficients.aggregate` alone, and so makes no tensor of a value an edge.
    only_sums = True

    def fits(self, layer: Any) -> bool:
        return layer.aggr in self.aggregations

    def normalise(self, layer: Any, degree: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return each node's factor as a target, as a source and for its own term, with no defense."""
        ones = torch.ones_like(degree)
        return degree.masked_fill(degree == 0, 1.0).reciprocal() if layer.aggr == "mean" else ones, ones, ones

    def unguarded(self, layer: Any, edges: Edges) -> Coefficients:
        of_target, of_source, own = self.normalise(layer, edges.degree())
        values = of_target[edges.row] * of_source[edges.col]
        return Coefficients(edges, values if edges.weight is None else values * edges.weight, own)

    def fits_unguarded(self, layer: Any) -> bool:
        """Whether `unguarded` knows this layer's options."""
        return True

    @abstractmethod
    def __call__(self, layer: Any, h: Input, omega: Coefficients) -> Tensor: ...


def _with_own(omega: Coefficients, h: Tensor) -> Tensor:
    """ω_uu h_u + Σ ω_uv h_v"""
    return torch.addcmul(omega.aggregate(h), omega.own.unsqueeze(1), h)


def plus(out: Tensor, bias: Tensor | None) -> Tensor:
    return out if bias is None else out + bias


class _GCN(Kernel):
    """W(ω_uu h_u + Σ ω_uv h_v)"""

    def fits_unguarded(self, layer: Any) -> bool:
        return bool(layer.normalize and layer.add_self_loops and not layer.improved and not layer.cached)

    def normalise(self, layer: Any, degree: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        scale = (degree + 1).rsqrt()
        return scale, scale, scale.square()

    def __call__(self, layer: Any, h: Input, omega: Coefficients) -> Tensor:
        return plus(h.mix(layer.lin, partial(_with_own, omega)), layer.bias)


class _GIN(Kernel):
    """MLP((1 + ε) ω_uu h_u + Σ ω_uv h_v)"""

    def __call__(self, layer: Any, h: Input, omega: Coefficients) -> Tensor:
        omega = Coefficients(omega.edges, omega.neighbour, (1 + layer.eps) * omega.own)
        first = _first_linear(layer.nn)
        if first is None:
            return layer.nn(_with_own(omega, h.x.to_dense()).to(h.x.dtype))
        mixed = h.mix(first, partial(_with_own, omega)).to(h.x.dtype)
        with Overridden(first, forward=lambda done: done):
            return layer.nn(mixed)


def _first_linear(network: Any) -> Any:
    first = network
    if getattr(type(network), "forward", None) is MLP.forward:
        first = network.lins[0]
    elif type(network) is nn.Sequential and len(network):
        first = network[0] if list(network).count(network[0]) == 1 else None
    return first if _is_plain_linear(first) else None


def _is_plain_linear(module: Any) -> bool:
    # A hook may compute the weight (spectral norm) or expect the real input. A lazy layer's is harmless.
    if type(module) not in (nn.Linear, Linear):
        return False
    own_hooks = 1 if hasattr(module, "_hook") else 0
    return len(module._forward_pre_hooks) <= own_hooks and not module._forward_hooks


class _Rooted(Kernel):
    """W₁ ω_uu h_u + W₂ Σ ω_uv h_v"""

    aggregations = ("add", "sum", "mean")

    def __init__(self, neighbour: str, root: str) -> None:
        self._neighbour, self._root = neighbour, root

    def fits(self, layer: Any) -> bool:
        return super().fits(layer) and not getattr(layer, "project", False)

    def fits_unguarded(self, layer: Any) -> bool:
        # GraphConv's weighted mean divides by the number of edges, not by their weight.
        return isinstance(layer, SAGEConv) or layer.aggr != "mean"

    def __call__(self, layer: Any, h: Input, omega: Coefficients) -> Tensor:
        out = h.mix(getattr(layer, self._neighbour), omega.aggregate)
        if hasattr(layer, self._root):
            out = out + omega.own_term(h.through(getattr(layer, self._root)))
        return F.normalize(out, dim=-1) if getattr(layer, "normalize", False) else out


class _GAT(Kernel):
    """Attention in proportion to ω_uv · exp(e_uv), over the kept edges and u itself."""

    only_sums = False

    def fits(self, layer: Any) -> bool:
        return super().fits(layer) and layer.lin is not None and layer.edge_dim is None

    def fits_unguarded(self, layer: Any) -> bool:
        return bool(layer.add_self_loops)

    def __call__(self, layer: Any, h: Input, omega: Coefficients) -> Tensor:
        values = full_precision(h.through(layer.lin)).view(-1, layer.heads, layer.out_channels)
        values = values.transpose(0, 1).contiguous()
        with without_autocast(values):
            directions = torch.cat([layer.att_src, layer.att_dst]).to(values.dtype).transpose(0, 1)
            scores = directions @ values.transpose(1, 2)
        heads = [self._head(layer, omega, *head) for head in zip(values, scores, strict=True)]
        out = torch.cat(heads, dim=1) if layer.concat else torch.stack(heads).mean(0)
        if layer.res is not None:
            out = out + h.through(layer.res)
        return plus(out, layer.bias)

    def _head(self, layer: Any, omega: Coefficients, values: Tensor, scores: Tensor) -> Tensor:
        as_source, as_target = scores
        neighbour, own, total = attention(omega, as_source, as_target, layer.negative_slope)
        if layer.training:
            neighbour, own = dropout(neighbour, layer.dropout), dropout(own, layer.dropout)
        return _with_own(Coefficients(omega.edges, neighbour, own), values) / total.unsqueeze(1)


def dropout(x: Tensor, probability: float) -> Tensor:
    """Dropout from uniform noise, which a CPU draws about four times faster than torch's Bernoulli noise."""
    if probability in (0, 1) or x.device.type != "cpu":
        return F.dropout(x, probability)
    return x * torch.rand(x.shape).ge_(probability).div_(1 - probability).to(x.dtype)


_KERNELS: dict[type[MessagePassing], Kernel] = {
    GCNConv: _GCN(),
    GINConv: _GIN(),
    SAGEConv: _Rooted("lin_l", "lin_r"),
    GraphConv: _Rooted("lin_rel", "lin_root"),
    GATConv: _GAT(),
}
_HOOKS = [
    f"_{stage}_forward_{when}hooks"
    for stage in ("propagate", "message", "aggregate", "edge_update")
    for when in ("pre_", "")
]


def has_kernel(layer: nn.Module) -> bool:
    return type(layer) in _KERNELS


def fitting_kernel(layer: nn.Module, guarded: bool = True) -> Kernel | None:
    """Return the kernel that supports this layer's options, if any."""
    kernel = _KERNELS.get(type(layer))
    return kernel if kernel and kernel.fits(layer) and (guarded or kernel.fits_unguarded(layer)) else None


def usable_kernel(layer: Any, guarded: bool = True) -> Kernel | None:
    """Return the layer's kernel, or None for a subclass, an unusual option, or a hook to honour."""
    kernel = fitting_kernel(layer, guarded)
    if kernel is None or layer.explain or any(getattr(layer, hooks) for hooks in _HOOKS):
        return None
    linears = (child for name, child in layer._modules.items() if name.startswith("lin"))
    return kernel if all(map(_is_plain_linear, linears)) else None


def kernel_for(call: LayerCall) -> Kernel | None:
    return usable_kernel(call.layer) if call.is_plain() else None
