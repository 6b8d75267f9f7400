"""The anchor: the model that reads no edge."""

import hashlib
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from lit_guard.data.graph import UNLABELLED, Graph
from lit_guard.defenses.anchor.learning import Classifier
from lit_guard.defenses.anchor.vectors import FeatureMap, Vectors
from lit_guard.errors import LitGuardError
from lit_guard.sparse.memo import TensorMemo

T = TypeVar("T")

#: From this share of the training labels in one class, the others are rare.
MAJORITY = 0.75
# At 1 every class would count the same, which buys recall with many false alarms.
_RARITY_POWER = 0.5
_LABEL_SMOOTHING = 1e-4
# The runs of an experiment, and the graphs of an attack, share their features.
_MEMO = TensorMemo()


def has_identity_features(graph: Graph) -> bool:
    x = graph.x
    is_square = x.size(0) == x.size(1) and x.layout is torch.strided
    return is_square and bool((x.diagonal() == 1).all()) and int(x.count_nonzero()) == len(x)


class Anchor(nn.Module):
    """Class scores for one graph. Its buffers hold all that was fitted, and can be loaded for another graph.

    Args:
        graph: Only its features and training labels are read.
        use_features: If off, only the classes' shares are left.
    """

    def __init__(self, graph: Graph, use_features: bool) -> None:
        super().__init__()
        self._x, self._width = graph.x, graph.x.size(1) * use_features
        self._labels = labels = graph.y.where(graph.train_mask, UNLABELLED).cpu()
        feature_map = self._memoize("map", lambda: FeatureMap.fit(self._features()))
        vectors = self._vectors(feature_map)
        key = ("fit", _digest(labels), graph.num_classes)
        classifier = self._memoize(key, lambda: Classifier.fit(vectors, labels, graph.num_classes))
        for name, value in (feature_map._asdict() | classifier._asdict()).items():
            self.register_buffer(name, value.clone(memory_format=torch.contiguous_format))
        self._latest: dict[str, Tensor] = {}

    @property
    def is_fitted(self) -> bool:
        return bool(self.get_buffer("shares").any())

    @property
    def featureless(self) -> bool:
        return not self.get_buffer("mix")[1:].any()

    @property
    def labelled(self) -> Tensor:
        return self._labels >= 0

    @property
    def class_weights(self) -> Tensor:
        """Each class's weight: 1, unless some classes are rare."""
        (shares,) = self._cpu_buffers("shares")
        return (shares.max() / shares) ** (_RARITY_POWER if shares.max() >= MAJORITY else 0)

    def forward(self, x: Tensor, *_: Any, **__: Any) -> Tensor:
        self.require_same_features(x)
        return self.scores().to(x.device)

    def require_same_features(self, x: Tensor) -> None:
        if x is not self._x and not (x.shape == self._x.shape and _are_equal(x, self._x.to(x))):
            raise LitGuardError(
                "This model was made for other features. Call the defense's wrap() on the new graph, "
                "and load this model's state_dict into the result."
            )

    def scores(self, use_features: bool = True, with_labels: bool = True) -> Tensor:
        """Return log probabilities [N, classes], on the CPU. `with_labels` uses this graph's training labels too."""
        if not self.is_fitted:
            raise LitGuardError("model.defense: there is no training label to learn from. Label some nodes.")
        if not self.labelled.any() and (self.featureless or not use_features):
            raise LitGuardError(
                "This model has no features to go by and only spreads labels, but the graph has no training "
                "label. Label some of its nodes, or train with --model.defense=null."
            )
        labels = self._labels if with_labels else torch.full_like(self._labels, UNLABELLED)
        scores = self._from_features(labels) if use_features else self._cpu_buffers("shares")[0].log()
        scores = (scores + self.class_weights.log()).log_softmax(-1)
        given = (F.one_hot(labels.clamp_min(0), scores.size(-1)) + _LABEL_SMOOTHING).log()
        return given.where(labels[:, None] >= 0, scores)

    def profile(self) -> Tensor:
        """Return a summary [N, K] of each node's features: the share that the components explain, and those."""
        feature_map = FeatureMap(*self._cpu_buffers(*FeatureMap._fields))

        def derive() -> Tensor:
            vectors = self._vectors(feature_map)
            return torch.cat([vectors.explained[:, None], vectors.main], dim=1)

        return self._keep(_digest(*feature_map), derive)

    def _from_features(self, labels: Tensor) -> Tensor:
        feature_map = FeatureMap(*self._cpu_buffers(*FeatureMap._fields))
        classifier = Classifier(*self._cpu_buffers(*Classifier._fields))
        key = _digest(*feature_map, *classifier, labels)
        return self._keep(key, lambda: classifier.scores(self._vectors(feature_map), labels))

    def _keep(self, key: str, derive: Callable[[], Tensor]) -> Tensor:
        """Memoize in the model too, since a copy of it has other tensors for keys."""
        if key not in self._latest:
            self._latest[key] = self._memoize(key, derive)
        return self._latest[key]

    def _cpu_buffers(self, *names: str) -> list[Tensor]:
        return [self.get_buffer(name).float().cpu() for name in names]

    def _features(self) -> Tensor:
        return self._x.float().cpu() if self._width else torch.empty(len(self._x), 0)

    def _vectors(self, feature_map: FeatureMap) -> Vectors:
        return self._memoize(
            ("vectors", _digest(*feature_map)), lambda: Vectors(feature_map, self._features())
        )

    def _memoize(self, tag: object, derive: Callable[[], T]) -> T:
        with torch.inference_mode(False), torch.no_grad(), torch.autocast("cpu", enabled=False):
            return _MEMO.get((tag, self._width), (self._x,), derive)


def _are_equal(x: Tensor, other: Tensor) -> bool:
    if x.layout is torch.sparse_csr is other.layout:
        parts = ("crow_indices", "col_indices", "values")
        return all(getattr(x, name)().equal(getattr(other, name)()) for name in parts)
    return torch.equal(x, other)


def _digest(*tensors: Tensor) -> str:
    return hashlib.sha256(b"".join(tensor.numpy().tobytes() for tensor in tensors)).hexdigest()
