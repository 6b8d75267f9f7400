"""A generated graph that resembles a citation network and needs no download."""

from typing import Any

import numpy as np

from lit_guard.data.assemble import assemble
from lit_guard.data.datamodule import GraphDataModule
from lit_guard.data.graph import Graph
from lit_guard.data.limits import MAX_CELLS, MAX_CLASSES, MAX_NODES
from lit_guard.data.parts import GraphParts
from lit_guard.errors import require_range

TOPIC_SIZE = 14
WORDS_A_NODE = 20
#: The chance that an edge stays within its node's topic, or else its class. The rest go anywhere.
EDGE_SHARES = (0.66, 0.09)
#: The chance that a word is one of its node's topic, or else its class. The rest are common words.
WORD_SHARES = (0.28, 0.14)


class Synthetic(GraphDataModule):
    """Papers in classes, and within a class in small topics that share words and citations.

    Args:
        nodes: The number of nodes.
        edges: The number of undirected edges. By default, twice the nodes, as in Cora.
        features: The number of features.
        classes: The number of classes, which are of equal size.
        dense: Continuous features of either sign, like word embeddings, instead of sparse 0/1 words.

    Example:
        >>> from datamodules import Synthetic
        >>> Synthetic(nodes=60, features=20, classes=3).clean().num_edges
    """

    def __init__(
        self,
        nodes: int = 1000,
        edges: int | None = None,
        features: int = 500,
        classes: int = 5,
        dense: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        require_range("data.classes", classes, 2, MAX_CLASSES)
        require_range("data.nodes", nodes, 3 * classes, MAX_NODES)
        require_range("data.features", features, 1, MAX_CELLS // nodes)
        most_edges = min(nodes * (nodes - 1) // 4, MAX_CELLS // 4)
        self.edges = min(2 * nodes, most_edges) if edges is None else edges
        require_range("data.edges", self.edges, 0, most_edges)
        self.nodes = nodes
        self.features = features
        self.classes = classes
        self.dense = dense

    def load(self, task: str) -> Graph:
        rng = np.random.default_rng(self.seed)
        # Classes and topics are runs of consecutive places; the nodes take the places in a random order.
        topics_a_class = max(1, self.nodes // (self.classes * TOPIC_SIZE))
        place = rng.permutation(self.nodes)
        topic = place * (self.classes * topics_a_class) // self.nodes
        labels = topic // topics_a_class
        edges = place.argsort()[self._edges_between_places(rng, self.classes * topics_a_class)]
        features = self._embeddings(rng, topic, labels) if self.dense else self._words(rng, topic, labels)
        names = tuple(map(str, range(self.classes)))
        return assemble(GraphParts("Synthetic", edges, labels, names, features), self.seed)

    def _edges_between_places(self, rng: np.random.Generator, topics: int) -> np.ndarray:
        size = self.nodes
        keys = np.empty(0, dtype=np.int64)
        sources = rng.permutation(size)[: self.edges]  # Every node cites before any cites twice.
        while (missing := self.edges - len(keys)) > 0:
            sources = np.concatenate([sources, rng.integers(size, size=missing - len(sources))])
            groups = rng.choice([topics, self.classes, 1], missing, p=[*EDGE_SHARES, 1 - sum(EDGE_SHARES)])
            group = sources * groups // size
            first, end = -(-group * size // groups), -(-(group + 1) * size // groups)
            # The first places of a topic are cited most, which gives the graph its hubs.
            position = rng.random(missing) ** np.where(groups == topics, 2.5, 1)
            targets = first + (position * (end - first)).astype(np.int64)
            drawn = np.minimum(sources, targets) * size + np.maximum(sources, targets)
            keys = np.concatenate([keys, np.sort(drawn[sources != targets])])
            keys.sort(kind="stable")
            keys, sources = keys[np.diff(keys, prepend=-1) > 0], sources[:0]
        return np.stack(np.divmod(keys, size))

    def _words(self, rng: np.random.Generator, topic: np.ndarray, labels: np.ndarray) -> np.ndarray:
        of_class = rng.integers(self.features, size=(self.classes, max(2, self.features // 12)))
        of_topic = rng.integers(self.features, size=(topic.max() + 1, 8))
        x = np.zeros((self.nodes, self.features), dtype=np.float32)
        for _ in range(min(WORDS_A_NODE, max(2, self.features // 10))):
            kind, pick = rng.random((2, self.nodes))
            word = np.select(
                [kind < WORD_SHARES[0], kind < sum(WORD_SHARES)],
                [
                    of_topic[topic, (pick * of_topic.shape[1]).astype(int)],
                    of_class[labels, (pick * of_class.shape[1]).astype(int)],
                ],
                (pick**1.5 * self.features).astype(int),
            )
            x[np.arange(self.nodes), word] = 1
        return x

    def _embeddings(self, rng: np.random.Generator, topic: np.ndarray, labels: np.ndarray) -> np.ndarray:
        of_class = 0.16 * rng.standard_normal((self.classes, self.features), dtype=np.float32)
        of_topic = 0.45 * rng.standard_normal((topic.max() + 1, self.features), dtype=np.float32)
        x = rng.standard_normal((self.nodes, self.features), dtype=np.float32)
        for start in range(0, self.nodes, 2**16):
            rows = slice(start, start + 2**16)
            x[rows] += of_class[labels[rows]] + of_topic[topic[rows]]
        x /= np.sqrt(self.features)
        return x
