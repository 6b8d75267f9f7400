"""Boosted trees on a table's columns and their neighbours' means, by LightGBM."""

from typing import Any

import torch
from torch import Tensor

from lit_guard.data.graph import Graph
from lit_guard.defenses.propagation import Adjacency
from lit_guard.defenses.repair.centred import count_filled
from lit_guard.errors import LitGuardError

MAX_COLUMNS = 256
MIN_LABELS = 40
#: A wider graph is a table only if some column is filled for this share of the nodes, as no word's is.
_FILLED = 0.9
_MAX_ROWS, _MAX_ROUNDS, _MAX_TREES, _PATIENCE = 30_000, 300, 1500, 20
#: With no validation nodes to stop them.
_FIXED_ROUNDS = 50
_QUICKER = 6
_SETTINGS = {
    "objective": "multiclass",
    "learning_rate": 0.1,
    "num_leaves": 15,
    "feature_fraction": 0.5,
    "lambda_l2": 1.0,
    "max_bin": 63,
    "deterministic": True,
    "force_col_wise": True,
    "verbosity": -1,
}


def table_columns(graph: Graph) -> Tensor:
    """Return the mask [D] of the columns that the trees read. It is empty unless the features are a table's."""
    filled = count_filled(graph.x)
    chosen = torch.zeros_like(filled, dtype=torch.bool)
    if len(filled) > MAX_COLUMNS and filled.max() < _FILLED * graph.num_nodes:
        return chosen
    return chosen.index_fill(0, filled.argsort(descending=True, stable=True)[:MAX_COLUMNS], True) & (
        filled > 1
    )


def tree_inputs(x: Tensor, edge_index: Tensor, weight: Tensor, directed: bool) -> Tensor:
    """Return `x` and the degrees, with their means over one and two hops; on a directed graph, in each direction."""
    parts = [x]
    for edges in (edge_index, edge_index.flip(0))[: 1 + directed]:
        adjacency = Adjacency(edges, weight, len(x))
        # Half an edge in the divisor keeps a mean smooth where a node gains its first neighbour.
        divisor, degree = adjacency.degree.clamp_min(0.5), adjacency.degree.log1p()
        near = adjacency.aggregate(torch.cat([x, degree], dim=1)) / divisor
        parts += [degree, near, adjacency.aggregate(near) / divisor]
    return torch.cat(parts, dim=1)


def fit_trees(inputs: Tensor, graph: Graph, class_weights: Tensor, quick: bool = False) -> Tensor:
    """Return LightGBM's model as the bytes of its text. The validation nodes choose only the number of rounds.

    `quick` takes a fixed number of rounds, and fewer labels and trees.
    """
    lightgbm = _import_lightgbm()

    saving = _QUICKER if quick else 1

    def rows_of(mask: Tensor) -> Any:
        nodes = (mask & (graph.y >= 0)).nonzero().view(-1)
        nodes = nodes[
            torch.randperm(len(nodes), generator=torch.Generator().manual_seed(0))[: _MAX_ROWS // saving]
        ]
        labels = graph.y[nodes]
        return lightgbm.Dataset(inputs[nodes].numpy(), labels.numpy(), weight=class_weights[labels].numpy())

    stops_early = not quick and bool((graph.val_mask & (graph.y >= 0)).any())
    leaf = min(20, max(3, int(graph.train_mask.sum()) // (8 * graph.num_classes)))
    sizes = {"num_class": graph.num_classes, "min_data_in_leaf": leaf, "num_threads": torch.get_num_threads()}
    booster = lightgbm.train(
        _SETTINGS | sizes,
        rows_of(graph.train_mask),
        min(
            _MAX_ROUNDS if stops_early else _FIXED_ROUNDS, max(10, _MAX_TREES // saving // graph.num_classes)
        ),
        valid_sets=[rows_of(graph.val_mask)] if stops_early else None,
        callbacks=[lightgbm.early_stopping(_PATIENCE, verbose=False)] if stops_early else None,
    )
    return torch.frombuffer(bytearray(booster.model_to_string().encode()), dtype=torch.uint8).clone()


def predict_trees(model: Tensor, inputs: Tensor) -> Tensor:
    """Return the logits [N, classes] of a model from `fit_trees`."""
    lightgbm = _import_lightgbm()
    try:
        booster = lightgbm.Booster(model_str=model.cpu().numpy().tobytes().decode())
        scores = booster.predict(
            inputs.detach().cpu().numpy(), raw_score=True, num_threads=torch.get_num_threads()
        )
    except (lightgbm.basic.LightGBMError, ValueError):
        raise LitGuardError(
            "The checkpoint's trees are damaged, or do not fit this graph. Use another checkpoint."
        ) from None
    return torch.from_numpy(scores).float().to(inputs.device)


def _import_lightgbm() -> Any:
    """On Linux, LightGBM uses the OpenMP library that torch has loaded, so the system needs none."""
    try:
        import lightgbm
    except (ImportError, OSError) as error:
        raise LitGuardError(
            f"The boosted trees need LightGBM, which does not load ({str(error).splitlines()[0]:.120}). Run "
            "`pip install lightgbm`, on macOS also `brew install libomp`; or --model.defense.without=[trees]."
        ) from None
    return lightgbm
