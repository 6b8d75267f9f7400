"""What is evaluated: a model of any form on a labelled graph, made ready for the attacks."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lit_guard._utils.console import format_count, format_list, silence
from lit_guard._utils.descriptions import class_name
from lit_guard.data.graph import UNLABELLED, Batch, Graph
from lit_guard.data.graph_set import GraphSet
from lit_guard.data.kinds import LABELS, LINKS
from lit_guard.data.provider import GraphProvider
from lit_guard.data.typed_graph import TypedGraph
from lit_guard.defenses.base import Defense
from lit_guard.defenses.victim import Victim
from lit_guard.errors import LitGuardError
from lit_guard.evaluation.links import EmbeddingReader, LinkView, as_encoder, make_readout
from lit_guard.evaluation.models import make_victim, name_of
from lit_guard.evaluation.overlap import find_split_warnings, without_seen_graphs
from lit_guard.evaluation.structured import SetView, TypedView, call_with_dicts, keep_scored_graphs
from lit_guard.evaluation.views import DataView
from lit_guard.tasks import NodeClassifier, Task, metrics
from lit_guard.tasks.link_predictor import link_scores
from lit_guard.tasks.multi_label import label_scores

_MASKS = ("train_mask", "val_mask", "test_mask")


class Target(NamedTuple):
    """A subject that is ready to be attacked.

    Attributes:
        name: The model's name.
        victim: The model, as attacks see it.
        graph: The clean graph with every label, numbered as the model's classes. Its test nodes are scored.
        measure: From the model's scores to the task's metrics.
        view: Makes the user's `Data` with flips.
        warnings: Doubts about the graph.
    """

    name: str
    victim: Victim
    graph: Graph
    measure: Callable[[Tensor], dict[str, float]]
    view: DataView
    warnings: list[str]


@dataclass(frozen=True, eq=False)
class Subject:
    """A model and a graph, as the user gave them.

    Attributes:
        model: A module or a function, which is left as it is; or a task, which is this job's own.
        graph: The graph as it was read, with every label.
        source: Where it was read from.
        given: What the user gave as the graph.
        label: Its attribute with the labels.
        classes: The classes that a task was trained on, if it knows them.
        trained_on: What a checkpoint says of the graph that it learned from.
    """

    model: Any
    graph: Graph
    source: GraphProvider
    given: Any = None
    label: str = "y"
    classes: tuple[str, ...] | None = None
    trained_on: dict[str, Any] = field(default_factory=dict)

    def prepare(self) -> Target:
        subject, warnings = self, find_split_warnings(self.graph, self.source, self.trained_on)
        if isinstance(self.graph, GraphSet):
            graphs, warnings = without_seen_graphs(self.graph, self.source.has_own_split, self.trained_on)
            graphs, given = keep_scored_graphs(graphs, self.given, self.source.has_own_split)
            subject = replace(self, graph=graphs, given=given)
        if isinstance(self.model, Task):
            target = subject._prepare_task(self.model)
        else:
            target = subject._prepare_own_links() if self.graph.kind == LINKS else subject._prepare_own()
        return target._replace(warnings=[*target.warnings, *warnings])

    def _view(self, graph: Graph) -> DataView:
        if isinstance(graph, GraphSet):
            return SetView(self.given, graph, self.source.after_attack)
        if isinstance(graph, TypedGraph):
            return TypedView(self.given, graph, self.source.after_attack, self.label)
        return DataView(self.given, graph, self.source.after_attack, self.label)

    def _prepare_own(self) -> Target:
        # A split that we draw says nothing of the nodes that the user's model was trained on.
        has_split = not hasattr(self.given, "edge_index") or any(hasattr(self.given, key) for key in _MASKS)
        has_split = self.source.has_own_split if hasattr(self.given, "node_types") else has_split
        graph, warnings = _with_scored_nodes(self.graph, has_split)
        view = self._view(graph)
        model = call_with_dicts(self.model) if getattr(view, "is_hetero", False) else self.model
        victim, graph = make_victim(model, graph, view)
        nodes = graph.test_mask.nonzero().view(-1)

        def measure(logits: Tensor) -> dict[str, float]:
            scores_of = label_scores if graph.kind == LABELS else metrics.scores_of
            return scores_of(logits[nodes], graph.y[nodes], graph, None)

        return Target(name_of(self.model), victim, graph, measure, view, [*self.source.warnings, *warnings])

    def _prepare_own_links(self) -> Target:
        graph, view = self.graph, LinkView(self.given, self.graph, self.source.after_attack)
        victim, _ = make_victim(as_encoder(self.model), graph, view, EmbeddingReader)
        readout, scoring = make_readout(self.model, victim.logits, graph.examples("test")[0])
        pairs, labels = graph.examples("test")

        def measure(embeddings: Tensor) -> dict[str, float]:
            return link_scores(readout(embeddings, pairs), labels, None)

        warnings = [*self.source.warnings] + [
            "The test links were drawn just now. Any that the model has learnt flatter it: give those held out in "
            "its training, as val_edge_label_index and test_edge_label_index."
        ] * (self.source.given_pairs() is None)
        name = f"{name_of(self.model)} ({scoring})"
        return Target(name, replace(victim, readout=readout), graph, measure, view, warnings)

    def _prepare_task(self, module: Task) -> Target:
        if self.graph.kind in (LABELS, LINKS):
            return self._prepare_ranker(module)
        if not isinstance(module, NodeClassifier):
            raise LitGuardError(
                f"model: {type(module).__name__} subclasses no task that evaluate can attack."
            )
        graph = self.graph.with_classes(tuple(self.classes or self.graph.class_names))
        foreign = int((self.graph.test_mask & (self.graph.y != UNLABELLED) & (graph.y == UNLABELLED)).sum())
        if foreign and (graph.y == UNLABELLED).all():
            raise LitGuardError(
                f"data: none of the graph's classes is one of the model's ({', '.join(graph.class_names):.100}). "
                "Name them alike."
            )
        graph, warnings = _with_scored_nodes(graph)
        warnings += [
            f"Not scored: {format_count(foreign, 'test node')} of classes that the model lacks."
        ] * bool(foreign)
        known, nodes = (
            graph.with_labels_of(graph.train_mask | graph.val_mask),
            graph.test_mask.nonzero().view(-1),
        )
        module.eval()

        def predict(pairs: Tensor) -> Tensor:
            changed = self.source.after_attack(known.flipped(pairs)) if pairs.numel() else known
            with silence():
                outputs = module.evaluate(changed, unseen=True)
            return module.readout(
                outputs, Batch(changed, torch.arange(len(outputs), device=outputs.device), known.y)
            ).cpu()

        def measure(scores: Tensor) -> dict[str, float]:
            logits = scores if module.decision is None else module.decision.invert(scores)
            return module.measure(logits[nodes], graph.y[nodes], graph)

        view = self._view(self.graph)
        own = module.victim(known)
        victim = replace(own, predict=lambda pairs: own.head(predict(pairs)))
        return Target(_name_task(module), victim, graph, measure, view, [*self.source.warnings, *warnings])

    def _prepare_ranker(self, module: Task) -> Target:
        """For a task whose examples are no nodes' classes. The attacks see the outputs, and its readout scores them."""
        graph = self.graph.with_classes(tuple(self.classes or self.graph.class_names))
        known, (asked, labels) = graph.as_known(), graph.examples("test")
        if not ((labels == 0).any(0) & (labels == 1).any(0)).any():
            raise LitGuardError(
                "data: no test example has a label of the model's, so nothing can be scored. Add some."
            )
        victim = module.eval().victim(known)

        def predict(pairs: Tensor) -> Tensor:
            changed = self.source.after_attack(known.flipped(pairs)) if pairs.numel() else known
            with silence():
                return module.evaluate(changed, unseen=True).cpu()

        def measure(outputs: Tensor) -> dict[str, float]:
            assert victim.readout is not None
            return module.measure(victim.readout(outputs, asked), labels, graph)

        # The user's own Data still has the held-out links.
        view = DataView(None if graph.task_tensors() else self.given, self.graph, self.source.after_attack)
        warnings = [*self.source.warnings]
        for cause, first, second in (
            ("the model lacks", self.graph, graph),
            ("this graph does not have", graph, self.graph),
        ):
            if others := [name for name in first.class_names if name not in second.class_names]:
                warnings.append(f"Not scored: the labels that {cause}, {format_list(others, 5)}.")
        return Target(_name_task(module), replace(victim, predict=predict), graph, measure, view, warnings)


def _name_task(module: Task) -> str:
    name = str(module.settings()["backbone"]).rpartition(".")[2].split()[0]
    if type(module.defense) is not Defense:
        name += f" with {class_name(type(module.defense)).rpartition('.')[2].split()[0]}"
    return name


def _with_scored_nodes(graph: Graph, has_split: bool = True) -> tuple[Graph, list[str]]:
    """Return the graph with the labelled nodes to score as its test nodes, and a warning if they are a guess."""
    labelled = (graph.y != UNLABELLED).view(graph.num_nodes, -1).any(1)
    if not labelled.any():
        raise LitGuardError(
            "data: the graph has no labels, so nothing can be scored. Add some, or use predict. For links, give the "
            "three parts that RandomLinkSplit returns."
        )
    for nodes in (graph.test_mask, ~graph.train_mask & ~graph.val_mask, graph.val_mask) if has_split else ():
        if (nodes & labelled).any():
            warning = "The graph has no test nodes, so its validation nodes are scored. Set test_mask."
            scored = replace(graph, val_mask=graph.val_mask & ~nodes, test_mask=nodes & labelled)
            return scored, [warning] * (nodes is graph.val_mask)
    none = torch.zeros_like(labelled)
    return replace(graph, train_mask=none, val_mask=none, test_mask=labelled), [
        "The graph has no test nodes, so every labelled node is scored. Those that the model was trained on "
        "flatter it: set test_mask."
    ]
