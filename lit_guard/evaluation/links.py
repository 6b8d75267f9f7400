"""How a user's own link predictor is shown a graph, and how its embeddings become scores for pairs."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch_geometric.data import Data

from lit_guard.backbones.link_decoder import pair_cosines
from lit_guard.data.graph import Graph
from lit_guard.errors import LitGuardError
from lit_guard.evaluation.models import frozen_copy, name_of
from lit_guard.evaluation.scores import ScoreReader
from lit_guard.evaluation.views import DataView
from lit_guard.rewriting.data import as_data


class LinkView(DataView):
    """Shows the graph without its held-out links, which the user's own `Data` may still have."""

    def __init__(self, given: Any, graph: Graph, refresh: Callable[[Graph], Graph]) -> None:
        super().__init__(as_data(graph, graph, given, 0), graph, refresh)

    def hide_labels(self, data: Data) -> Data:
        data.pop("test_edge_label", None)
        return data


class _Encoder(nn.Module):
    def __init__(self, inner: Any) -> None:
        super().__init__()
        self.inner, self.__name__ = inner, name_of(inner)

    def forward(self, x: Tensor, edge_index: Tensor) -> Tensor:
        return self.inner.encode(x, edge_index)


def as_encoder(model: Any) -> Any:
    """Return what gives the embeddings: the model, or its `encode` if it has no `forward`, as in PyG's example."""
    lacks_forward = isinstance(model, nn.Module) and type(model).forward is nn.Module.forward
    return _Encoder(model) if lacks_forward and hasattr(model, "encode") else model


class EmbeddingReader(ScoreReader):
    """Reads an output with a row for each node as it is."""

    def __init__(self, output: Any, graph: Graph, name: str) -> None:
        self._name, self.graph = name, graph

    def __call__(self, output: Any) -> Tensor:
        shape = tuple(getattr(output, "shape", ()))
        if len(shape) != 2 or shape[0] != self.graph.num_nodes or shape[1] < 2:
            raise LitGuardError(
                f"model: {self._name} returned {list(shape) or f'a {type(output).__name__}'}, but a link predictor "
                f"must return an embedding for each node, [{self.graph.num_nodes}, width]. Wrap it in a function."
            )
        return self._as_numbers(output).float()


def make_readout(model: Any, clean: Tensor, pairs: Tensor) -> tuple[Callable[[Tensor, Tensor], Tensor], str]:
    """Return a function from embeddings and pairs to scores, and its name. `clean` and `pairs` are to try it on."""
    decodes = isinstance(model, nn.Module) and callable(getattr(model, "decode", None))
    score: Any = frozen_copy(model).cpu().float().decode if decodes else pair_cosines
    try:
        first = score(clean, pairs).view(pairs.size(1))
    except (TypeError, ValueError, RuntimeError, AttributeError, IndexError) as error:
        cause = str(error).partition("\n")[0].rstrip(".")
        raise LitGuardError(
            f"model: {name_of(model)}.decode failed ({cause:.200}). It is called as decode(z, pairs), and must "
            "return a score for each pair."
        ) from error
    is_probability = decodes and bool(((first >= 0) & (first <= 1)).all())
    # The attacks' steps suit logits, whose spread is a few units.
    spread = float((first.double().logit(1e-15) if is_probability else first).std().clamp_min(1e-12)) / 2

    def readout(embeddings: Tensor, asked: Tensor) -> Tensor:
        scores = score(embeddings, asked).view(-1)
        return (torch.logit(scores.double(), 1e-15).float() if is_probability else scores) / spread

    return readout, "by its decode" if decodes else "by dot products"
