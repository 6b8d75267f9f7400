"""The task of telling which pairs of nodes are linked."""

from collections.abc import Callable, Collection
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from lit_guard._utils.ranking import as_floats, hits_at, ranking_scores
from lit_guard.backbones.link_decoder import as_logits, draw_examples, pair_logits, unit_rows
from lit_guard.data.frames import ids_of
from lit_guard.data.graph import Batch, Graph
from lit_guard.data.io.pairs import read_pairs
from lit_guard.data.kinds import LINKS
from lit_guard.data.links import TEST_SHARE, VAL_SHARE, LinkSplit, linked_pairs, with_all_links
from lit_guard.defenses.link_heuristics import adamic_adar, feature_cosines
from lit_guard.errors import LitGuardError, require_range
from lit_guard.tasks.base import Task
from lit_guard.tasks.tables import Query, best_new_links

HITS_AT = (10, 20, 50, 100)
#: The new links that `predict` lists for each node, unless it is told.
TOP = 10
_BASELINES = {"features": "comparing the features alone", "neighbours": "counting common neighbours"}
_CLEAR_MARGIN = 0.03


class LinkPredictor(Task):
    """Predicts links by the cosine of the backbone's outputs. It needs no labels, and takes any graph.

    Some links are held out, each with a pair that has none. No message passes along them, and no attack may flip them.
    `data.seed` decides which, unless the graph has `val_edge_label_index` and `test_edge_label_index`, is the three
    parts that `RandomLinkSplit` returns, or has a column `split` in its table of edges. There, a row whose `label` is
    0 is a pair with no link.

    Args:
        out_channels: The width of the outputs. By default that of a model that came built, or `hidden_channels`.
        val_share: The share of the links held out for validation.
        test_share: The share held out for the test.

    Example:
        >>> import lit_guard
        >>> result = lit_guard.train(data="Synthetic", nodes=200, model="LinkPredictor", runs=1, max_epochs=10)
        >>> result.metrics["test/roc_auc"].mean
        >>> lit_guard.predict(result, top=3).head()
    """

    kind: ClassVar[str] = LINKS
    headline: ClassVar[str] = "roc_auc"
    takes_any_width: ClassVar[bool] = True

    def __init__(
        self,
        backbone: str | type[nn.Module] | nn.Module = "GCN",
        *,
        hidden_channels: int = 64,
        out_channels: int | None = None,
        val_share: float = VAL_SHARE,
        test_share: float = TEST_SHARE,
        **kwargs: Any,
    ) -> None:
        super().__init__(backbone, hidden_channels=hidden_channels, **kwargs)
        if self.class_weights is not None:
            raise LitGuardError(
                f"model.class_weights: {LINKS} draws as many pairs with no link as with. Set it to null."
            )
        if out_channels is not None:
            require_range("model.out_channels", out_channels, 2, 2**16)
        for name, share in (("val_share", val_share), ("test_share", test_share)):
            require_range(f"model.{name}", share, 1e-6, 0.49)
        self.out_channels, self.val_share, self.test_share = out_channels, val_share, test_share
        self._hidden_channels = hidden_channels

    @property
    def framing(self) -> LinkSplit:
        return LinkSplit(self.val_share, self.test_share)

    @property
    def default_monitor(self) -> str:
        return "roc_auc"

    def output_width(self, graph: Graph) -> int:
        return self.out_channels or getattr(self._recipe.built, "out_channels", None) or self._hidden_channels

    def readout(self, outputs: Tensor, batch: Batch) -> Tensor:
        return pair_logits(outputs, batch.nodes)

    def defend_batch(self, batch: Batch) -> Batch:
        """A forged edge is a forged example too, so an edge that the defense drops is not learnt either."""
        defended = self.prepare(batch.graph)
        links = linked_pairs(defended)
        if not links.numel():
            raise LitGuardError(
                f"model.defense: {type(self.defense).__name__} left no link to learn from. Weaken it, or use null."
            )
        return Batch(defended, links, torch.ones_like(links[0]))

    def draw_batch(self, batch: Batch, batch_idx: int) -> Batch:
        """With a sampler, the links are the subgraph's. If it has none, a node and itself keep the loss defined."""
        links = batch.nodes if self.sampler is None else batch.graph.edge_index
        return Batch(
            batch.graph,
            *draw_examples(links if links.numel() else links.new_zeros(2, 1), batch.graph.num_nodes),
        )

    def default_loss(self, predictions: Tensor, labels: Tensor, **options: Any) -> Tensor:
        return F.binary_cross_entropy_with_logits(predictions, labels.to(predictions.dtype), **options)

    def probabilities(self, predictions: Tensor) -> Tensor:
        return predictions.sigmoid()

    def decide(self, probabilities: Tensor) -> Tensor:
        return (probabilities > 0.5).long()

    def compute_metrics(
        self, predictions: Tensor, labels: Tensor, graph: Graph, wanted: Collection[str] | None
    ) -> dict[str, float]:
        return {"loss": float(self.default_loss(predictions, labels))} | link_scores(
            predictions, labels, wanted
        )

    def tabulate(self, graph: Graph, rows: Tensor, query: Query) -> dict[str, Any]:
        """Return a row for each pair of the query, or else for each node's best new links."""
        if query.pairs is not None and query.top is not None:
            raise LitGuardError("pairs and top each say which pairs to score. Give only one.")
        outputs, known = self.evaluate(graph), with_all_links(query.whole or graph)
        if query.pairs is None:
            pairs, logits, ranks = best_new_links(self._score_rows(outputs, graph), known, query.top or TOP)
            extra: dict[str, Any] = {"rank": ranks.numpy()}
        else:
            pairs = read_pairs(query.pairs, graph)
            logits = self.readout(outputs, Batch(graph, pairs.to(outputs.device), pairs[0])).cpu()
            extra = {"linked": known.has_edges(pairs).numpy()}
        source, target = ids_of(graph)[pairs.numpy()]
        probabilities = self.probabilities(logits.double()).numpy().round(6)
        return {"source": source, "target": target, "probability": probabilities, **extra}

    def _score_rows(self, outputs: Tensor, graph: Graph) -> Callable[[Tensor], Tensor]:
        """Return a function from nodes [R] to the logits [R, N] of all their pairs."""
        unit, every = unit_rows(outputs), torch.arange(len(outputs), device=outputs.device)

        def score(nodes: Tensor) -> Tensor:
            nodes = nodes.to(outputs.device)
            if type(self).readout is LinkPredictor.readout:
                return as_logits(unit[nodes] @ unit.T).float().cpu()
            rows = [torch.stack([node.expand_as(every), every]) for node in nodes]
            return (
                torch.stack([self.readout(outputs, Batch(graph, its, every)) for its in rows]).float().cpu()
            )

        return score

    def baseline_scores(self, graph: Graph) -> dict[str, float]:
        pairs, labels = graph.examples("test")
        guesses = torch.stack([feature_cosines(graph, pairs), adamic_adar(graph, pairs)], dim=1)
        values = ranking_scores(guesses, labels[:, None].expand(-1, 2), ["roc_auc"])["roc_auc"].tolist()
        return {f"test/{name}_roc_auc": value for name, value in zip(_BASELINES, values, strict=True)}

    def find_warnings(self, graph: Graph, scores: dict[str, float]) -> list[str]:
        own = scores.get("test/roc_auc", 1.0)
        best, name = max((scores[f"test/{name}_roc_auc"], name) for name in _BASELINES)
        if own < best - _CLEAR_MARGIN:
            is_auto = type(self.defense).__name__ == "AutoGuard"
            advice = "Try another backbone." if is_auto else "Try --model.defense=AutoGuard."
            return [f"The model ranks the test links worse than {_BASELINES[name]}. {advice}"]
        if own < 0.5 + _CLEAR_MARGIN:
            return [
                "The model ranks the test links no better than chance. Check that linked nodes are alike."
            ]
        return []


def link_scores(scores: Tensor, labels: Tensor, wanted: Collection[str] | None) -> dict[str, float]:
    """Return the `wanted` metrics of how the pairs [P] are ranked; with None, all of them."""
    found = {name: its[0] for name, its in ranking_scores(scores[:, None], labels[:, None], wanted).items()}
    for k in HITS_AT:
        if (wanted is None or f"hits@{k}" in wanted) and k <= int((labels == 0).sum()):
            found[f"hits@{k}"] = hits_at(k, scores, labels)
    return as_floats(found) if found else {}
