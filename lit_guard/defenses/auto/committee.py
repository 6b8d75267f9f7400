"""AutoGuard's model: its members, and what it remembers of the validation nodes."""

import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from lit_guard.data.graph import Graph
from lit_guard.defenses.auto.members import MEMBERS, FixedMembers, ResizableBuffers
from lit_guard.defenses.auto.mixing import Mix, Sample, Unlabelled, fit_mix, sample_size
from lit_guard.defenses.auto.shift import lie_apart
from lit_guard.sparse.memo import TensorMemo

#: A graph's own validation nodes count if they are at least this share of those remembered from training.
_ENOUGH = 0.5


class Record(ResizableBuffers):
    """The members' logits on the validation nodes in training, for weighing them on a graph that has none.

    Attributes:
        logits: [2, members, n, classes]: without the graph's training labels, and with them.
        present: Which of those were recorded, [2, members].
    """

    logits: Tensor
    present: Tensor
    labels: Tensor
    profile: Tensor

    def __init__(self, labels: Tensor, profile: Tensor, num_classes: int) -> None:
        super().__init__()
        self.register_buffer("logits", torch.zeros(2, len(MEMBERS), len(labels), num_classes))
        self.register_buffer("present", torch.zeros(2, len(MEMBERS), dtype=torch.bool))
        self.register_buffer("labels", labels.clone())
        self.register_buffer("profile", profile.clone())

    def write(self, logits: dict[str, Tensor], nodes: Tensor, with_labels: int | slice = slice(None)) -> None:
        for name, its in logits.items():
            self.logits[with_labels, MEMBERS.index(name)] = its.detach()[nodes.to(its.device)].to(self.logits)
            self.present[with_labels, MEMBERS.index(name)] = True

    def is_of(self, labels: Tensor, profile: Tensor) -> bool:
        """Return whether it was written, and for validation nodes with these labels and this mean profile."""
        same_profile = self.profile.cpu().equal(profile.to(self.profile.dtype))
        return bool(self.present.any()) and same_profile and self.labels.cpu().equal(labels)

    def names(self, with_labels: bool) -> list[str]:
        return [
            name for name, its in zip(MEMBERS, self.present[int(with_labels)].tolist(), strict=True) if its
        ]

    def read(self, names: list[str], with_labels: bool) -> Sample:
        logits = self.logits[int(with_labels)].cpu()[[MEMBERS.index(name) for name in names]]
        return Sample(logits.float(), self.labels.cpu(), self.profile.float().cpu())


class Committee(nn.Module):
    """The members for one graph. In evaluation it weighs them on the edges that it is given, and mixes them.

    In training it runs the networks alone. Its state loads for another graph.

    Attributes:
        networks: The members that learn by gradients.
        fixed: The others.
        validation: The labelled nodes to weigh by.
        unlabelled: The nodes that the label-free test compares them with.
        logits: Each member's in the latest evaluation.
        mix: The weights of the latest evaluation.
    """

    takes_chunking = True
    written_in_validation = ("record",)

    def __init__(
        self, networks: dict[str, nn.Module], graph: Graph, without: Collection[str], tests: bool
    ) -> None:
        super().__init__()
        self.networks, self.fixed = nn.ModuleDict(networks), FixedMembers(graph, without)
        self.graph, self.tests, self._apart = graph, tests, lie_apart(graph)
        validates = graph.val_mask & ~graph.train_mask
        self.validation = draw_nodes(validates & (graph.y >= 0), graph)
        self.unlabelled = draw_nodes(~graph.train_mask & ~(validates & (graph.y >= 0)), graph)
        self._memo = TensorMemo()
        self.record = Record(graph.y[self.validation], self._mean_profile(), graph.num_classes)
        self.logits: dict[str, Tensor] = {}
        self.mix: Mix | None = None
        self._mixes, self._records = True, True
        self.register_load_state_dict_post_hook(Committee._after_loading)

    @property
    def is_validated(self) -> bool:
        """Whether there are labels to weigh by, of this graph or from training."""
        return bool(len(self.validation) or (len(self.record.labels) and self.record.present.any()))

    @property
    def weighs_by_own_nodes(self) -> bool:
        """Whether this graph's validation nodes count, and not those that were recorded in training."""
        return len(self.validation) >= _ENOUGH * len(self.record.labels) or not self.record.present.any()

    @property
    def remembers_validation(self) -> bool:
        """Whether the record is of this graph's validation nodes, so that a change in the graph shows against it."""
        return bool(self.record.present.any()) and self.record.labels.cpu().equal(
            self.graph.y[self.validation]
        )

    @contextmanager
    def networks_only(self, *names: str) -> Iterator[None]:
        """Within this, a call returns the mean prediction of the named networks; by default, of all."""
        before = self.networks, self._mixes
        self._mixes, self._records = False, self._records or not names
        if names:
            self._modules["networks"] = nn.ModuleDict({name: self.networks[name] for name in names})
        try:
            yield
        finally:
            self._modules["networks"], self._mixes = before

    def forward(
        self, x: Tensor, edge_index: Tensor, edge_weight: Tensor | None = None, **options: Any
    ) -> Tensor:
        weights = {} if edge_weight is None else {"edge_weight": edge_weight}
        with warnings.catch_warnings():
            # A guard that cuts too much only loses its weight.
            warnings.filterwarnings("ignore", "The guard's learned pruning")
            logits = {name: its(x, edge_index, **weights, **options) for name, its in self.networks.items()}
        self._records |= self.training
        for its in logits.values():
            if not isinstance(its, Tensor) or its.shape != (len(x), self.graph.num_classes):
                return its  # the task says what is wrong with it
        with torch.autocast(x.device.type, enabled=False):
            if self._records and not self.training and not torch.is_grad_enabled():
                self._record(logits)
            if self.training or not self._mixes:
                return self.mean_prediction(logits)
            self.fixed.votes.anchor.require_same_features(x)
            fixed = self._memo.get(
                "fixed", (edge_index, edge_weight), lambda: self.fixed(edge_index, edge_weight)
            )
            logits = {name: its.float() for name, its in logits.items()} | fixed
            self.logits = {name: its.detach() for name, its in logits.items()}
            self.mix = self.weigh(self.logits)
            return self.mix.combine(logits)

    @staticmethod
    def mean_prediction(logits: dict[str, Tensor]) -> Tensor:
        first, *others = logits.values()
        return (
            torch.stack([first, *others]).float().log_softmax(2).logsumexp(0).log_softmax(1)
            if others
            else first
        )

    def weigh(self, logits: dict[str, Tensor]) -> Mix:
        """Return the mix of the members whose `logits` [N, classes] are given."""
        anchor, with_labels = self.fixed.votes.anchor, bool(self.graph.train_mask.any())
        names, recorded = [name for name in MEMBERS if name in logits], self.record.names(with_labels)

        def stack(nodes: Tensor) -> Tensor:
            return torch.stack([logits[name][nodes.to(logits[name].device)] for name in names]).cpu()

        earlier = None
        if not self.weighs_by_own_nodes:
            names = [name for name in names if name in recorded]
            sample = self.record.read(names, with_labels)
        elif len(self.validation):
            sample = Sample(stack(self.validation), self.graph.y[self.validation], self._mean_profile())
            if self.remembers_validation and set(names) <= set(recorded):
                earlier = self.record.read(names, with_labels)
                earlier = None if earlier.logits.equal(sample.logits) else earlier
        else:
            # With no label to go by, the members' consensus stands in for the labels.
            guessed = stack(
                self.unlabelled if len(self.unlabelled) else draw_nodes(self.graph.train_mask, self.graph)
            )
            sample = Sample(guessed, guessed.softmax(2).sum(0).argmax(1), self.record.profile)
        others = Unlabelled(stack(self.unlabelled), anchor.profile()[self.unlabelled], self._apart)
        with torch.autocast("cpu", enabled=False):
            tests = self.tests and self.is_validated
            return fit_mix(names, sample, others if tests else None, anchor.class_weights, earlier)

    def _mean_profile(self) -> Tensor:
        def derive() -> Tensor:
            return self.fixed.votes.anchor.profile()[self.validation].mean(0).nan_to_num()

        return self._memo.get("profile", (), derive)

    def _record(self, networks: dict[str, Tensor]) -> None:
        """Keep the record in step with the weights, so that a checkpoint of any validated epoch is whole."""
        self._records = False
        if not len(self.validation) or not self.graph.train_mask.any():
            return
        labels, profile = self.graph.y[self.validation], self._mean_profile()
        if not self.record.is_of(labels, profile):
            self.record.present.zero_()
            with torch.inference_mode(False), torch.no_grad(), torch.autocast("cpu", enabled=False):
                shape = (2, len(MEMBERS), len(self.validation), self.graph.num_classes)
                self.record.logits = self.record.logits.new_zeros(shape)
                self.record.labels = labels.to(self.record.labels)
                self.record.profile = profile.to(self.record.profile)
                edges = self.graph.edge_index, self.graph.edge_weight
                for with_labels in (False, True):
                    self.record.write(self.fixed(*edges, with_labels), self.validation, int(with_labels))
        self.record.write(networks, self.validation)

    def _after_loading(self, _: Any) -> None:
        self._memo, self.mix = TensorMemo(), None
        self._records = not self.record.present.any()


def draw_nodes(mask: Tensor, graph: Graph) -> Tensor:
    """Return the nodes of `mask`, or a fixed random sample if they are many."""
    nodes, most = mask.nonzero().view(-1), sample_size(graph.num_classes)
    if len(nodes) <= most:
        return nodes
    return nodes[torch.randperm(len(nodes), generator=torch.Generator().manual_seed(0))[:most]]
