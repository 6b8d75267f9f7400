"""Makes a victim of a user's own module or function, and leaves the original as it was."""

import copy
import inspect
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_pre_hook
from torch_geometric.data import Data

from lit_guard._utils.resource_errors import explain_resource_error
from lit_guard.backbones.weights import forget_graphs, without_cache
from lit_guard.data.graph import Graph
from lit_guard.data.scenario import Flips
from lit_guard.defenses.base import Defense
from lit_guard.defenses.victim import Victim
from lit_guard.errors import LitGuardError
from lit_guard.evaluation.scores import ScoreReader
from lit_guard.evaluation.views import DataView
from lit_guard.sparse.calls import Overridden
from lit_guard.sparse.interception import AcceleratedModel, accelerate

_GRAPH_NAMES = ("data", "batch", "graph", "g")
_FEATURE_NAMES = ("x", "features", "h")
_HOW_IT_IS_CALLED = "It is called as model(x, edge_index) or as model(data). Wrap it in a function of a Data."


def name_of(model: Any) -> str:
    if isinstance(model, AcceleratedModel):
        return (
            name_of(model.backbone)
            if type(model) is AcceleratedModel
            else f"guarded {name_of(model.backbone)}"
        )
    name = getattr(model, "__name__", type(model).__name__)
    return "the function" if name in ("<lambda>", "partial") else name


def make_victim(
    model: Callable[..., Any], graph: Graph, view: DataView, reading: type[ScoreReader] = ScoreReader
) -> tuple[Victim, Graph]:
    """Return the victim, and the graph with its classes numbered as the model's columns."""
    real = _UsersModel(model, view)
    reader = real.reader = reading(real.run(view.flipped(Flips().pairs)), graph, real.name)
    known = reader.graph.with_labels_of(graph.train_mask)
    on_cpu = real if real.device.type == "cpu" or real.module is None else copy.deepcopy(real).cpu()
    on_cpu.device = on_cpu.device if real.module is None else torch.device("cpu")
    logits = real.predict(Flips().pairs)
    return Victim(Defense(), accelerate(on_cpu), known, known, logits, real.predict), reader.graph


class _UsersModel(nn.Module):
    """A frozen copy of a module, or a function, that can be called like any of our models."""

    reader: ScoreReader

    def __init__(self, model: Callable[..., Any], view: DataView) -> None:
        super().__init__()
        self.name, self._view, self._arguments = name_of(model), view, _arguments_for(model)
        self.module = frozen_copy(model) if isinstance(model, nn.Module) else None
        # Behind a function of our own, which a copy of this module shares.
        self._function = None if isinstance(model, nn.Module) else lambda *args, **more: model(*args, **more)
        tensors = chain(self.parameters(), self.buffers())
        self.device = next((tensor.device for tensor in tensors), view.device)
        self._copies: dict[str, tuple[Tensor, Tensor]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_copies": {}}

    def forward(self, x: Tensor, edge_index: Tensor, edge_weight: Tensor | None = None, **_: Any) -> Tensor:
        return self.reader(self._call(self._view.with_edges(edge_index, edge_weight), relaxed=True))

    def predict(self, pairs: Tensor) -> Tensor:
        return self.reader(self.run(self._view.flipped(pairs))).detach()

    def run(self, data: Data) -> Any:
        try:
            # A function may need gradients for work of its own.
            with torch.set_grad_enabled(self.module is None):
                return self._call(data, relaxed=False)
        except Exception as error:
            if isinstance(error, LitGuardError) or explain_resource_error(error):
                raise
            cause = f"{type(error).__name__}: {error}".partition("\n")[0].rstrip(".")
            advice = (
                _HOW_IT_IS_CALLED if self.module is not None else "It gets a Data whose test labels are -1."
            )
            raise LitGuardError(f"model: {self.name} failed ({cause:.200}). {advice}") from error

    def _call(self, data: Data, relaxed: bool) -> Any:
        data = self._view.hide_labels(data)
        for key, value in data.to_dict().items():
            if isinstance(value, Tensor):
                data[key] = self._own_copy(key, value)
        has_weights = relaxed and isinstance(data, Data) and data.edge_weight is not None
        if has_weights and data.x is not None and data.x.is_floating_point():
            data.edge_weight = data.edge_weight.to(data.x.dtype)
        args, options = self._arguments(data, relaxed)
        if self._function is None:
            return self._view.per_node(self.module(*args, **options))  # type: ignore[misc]
        with _borrow_modules():
            return self._view.per_node(self._function(*args, **options))

    def _own_copy(self, key: str, value: Tensor) -> Tensor:
        """A model may write into its inputs. A module keeps its copy until it does, so that its caches hold."""
        if key.startswith("edge_"):
            return value.to(self.device)
        source, kept = self._copies.get(key, (None, value))
        if source is not value or kept._version or self.module is None:
            self._copies[key] = value, (kept := value.to(self.device, copy=True).detach())
        return kept


def _arguments_for(model: Any) -> Callable[[Data, bool], tuple[tuple[Any, ...], dict[str, Any]]]:
    """Return a function from a `Data` to the model's arguments, which are matched to its attributes by name."""
    is_wrapper = isinstance(model, AcceleratedModel)
    inner = model.backbone if is_wrapper else model
    try:
        parameters = list(
            inspect.signature(inner.forward if isinstance(inner, nn.Module) else inner).parameters.values()
        )
    except ValueError:  # a scripted or built-in function has no signature
        parameters = []
    named = [its for its in parameters if its.kind not in (its.VAR_POSITIONAL, its.VAR_KEYWORD)]
    required = [its.name for its in named if its.default is its.empty]
    first = named[0].name if named else ""
    about_edges = [its.name for its in named[1:] if its.name.startswith(("edge_", "adj"))]
    is_module = isinstance(model, nn.Module)
    takes_only_features = is_module and first in _FEATURE_NAMES and len(required) < 2 and not about_edges
    if first in _GRAPH_NAMES or (
        len(required) < 2 and not about_edges and not takes_only_features and (named or not is_module)
    ):
        return lambda data, _: ((data,), {})

    def arguments(data: Data, relaxed: bool) -> tuple[tuple[Any, ...], dict[str, Any]]:
        if takes_only_features:
            return (data.x,), {}
        wants_matrix = len(named) > 1 and named[1].name.startswith("adj") and "adj_t" in data
        edges = data.adj_t if wants_matrix or data.edge_index is None else data.edge_index
        wanted = [
            its.name for its in named[2:] if its.name in (*required, *about_edges, "batch", "node_type")
        ]
        options = {name: data[name] for name in wanted if name in data}
        if "edge_weight" in required and "edge_weight" not in options:
            options["edge_weight"] = torch.ones(edges.size(1), device=edges.device)
        if is_wrapper and relaxed:  # it takes weights even if its model does not
            options["edge_weight"] = data.edge_weight
        return (data.x, edges), options

    return arguments


def frozen_copy(model: nn.Module) -> nn.Module:
    # Torch refuses to copy a tensor with a history, such as an activation that the model kept.
    kept = (
        value
        for module in model.modules()
        for value in chain(vars(module).values(), module._buffers.values())
    )
    memo = {id(its): its.detach().clone() for its in kept if isinstance(its, Tensor) and not its.is_leaf}
    try:
        model = copy.deepcopy(model, memo)
    except Exception as error:
        if explain_resource_error(error):
            raise
        raise LitGuardError(
            f"model: {name_of(model)} cannot be copied ({error!s:.100}). Pass a function of a Data that calls it."
        ) from error
    if any(map(nn.parameter.is_lazy, model.parameters())):
        raise LitGuardError(
            f"model: {name_of(model)} has never been called, so it has no weights. Train it first."
        )
    return forget_graphs(model).eval().requires_grad_(False)


@contextmanager
def _borrow_modules() -> Iterator[None]:
    """Let the modules that a function calls see past their caches, and put back the buffers that training updates."""
    seen: set[nn.Module] = set()

    def borrow(root: nn.Module, _: Any) -> None:
        for module in [] if root in seen else [its for its in root.modules() if its not in seen]:
            seen.add(module)
            stack.enter_context(Overridden(module, **without_cache(module)))
            for buffer in module.buffers(recurse=False) if module.training else ():
                stack.callback(buffer.data.copy_, buffer.detach().clone())

    with ExitStack() as stack, register_module_forward_pre_hook(borrow):
        yield
