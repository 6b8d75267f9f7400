"""A backbone under a defense, as a LightningModule: how it is built, and run on a graph."""

import copy
import traceback
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from lit_guard._utils.descriptions import class_name
from lit_guard._utils.isolation import isolate_state
from lit_guard._utils.resource_errors import explain_resource_error
from lit_guard.backbones.adapters import bind_graph
from lit_guard.backbones.building import BackboneRecipe
from lit_guard.backbones.calling import HOW_IT_IS_CALLED, ignores_edges
from lit_guard.backbones.typed_calling import build_typed
from lit_guard.backbones.weights import load_weights, with_weights_of
from lit_guard.data.graph import Batch, Graph
from lit_guard.data.kinds import NODES, TYPES, Framing, kinds_served_by, require_support
from lit_guard.data.typed_graph import TypedGraph
from lit_guard.defenses import Defense
from lit_guard.defenses.fitting import forward
from lit_guard.defenses.preparing import prepare_once
from lit_guard.defenses.victim import Victim
from lit_guard.errors import LitGuardError
from lit_guard.sparse.chunks import Chunking
from lit_guard.tasks import restoring
from lit_guard.tasks.large import outputs_of_nodes, reads_in_parts
from lit_guard.tasks.lean import LeanModule
from lit_guard.tasks.placement import Placement
from lit_guard.tasks.pyg_loaders import LoaderData

_PROBED_EDGES = 100_000


class DefendedModule(LeanModule):
    """The part of `Task` that knows nothing of losses, metrics and checkpoints."""

    #: The kind of task, which is that of the graphs that it takes.
    kind: ClassVar[str] = NODES
    #: What stands in for a datamodule where the user brings PyG's loaders.
    loader_data: ClassVar[type[LoaderData]] = LoaderData
    #: Whether `readout` takes outputs of any width.
    takes_any_width: ClassVar[bool] = False
    scores: dict[str, float]

    def __init__(self, recipe: BackboneRecipe, defense: Defense, chunk_edges: int | None) -> None:
        super().__init__()
        self._recipe, self.defense, self.chunk_edges = recipe, defense, chunk_edges
        self._placed, self._restored = Placement(), restoring.Restored()
        self._chooses_epoch = False
        self._seed = torch.initial_seed() % 2**32
        #: What is doubtful about the model itself, for the result.
        self.warnings: list[str] = []

    @property
    def learns(self) -> bool:
        """False once the model is built, if the defense fitted it without gradients."""
        return self.defense.owns_training or getattr(self, "_has_gradients", True)

    @property
    def evaluated_model(self) -> nn.Module:
        """The model that made the latest evaluation, and so holds its coefficients."""
        if self._placed.host_is_latest:
            return self._placed.host
        return self.model if self._placed.carried is None else self._placed.carried

    @property
    def is_built(self) -> bool:
        """Whether it has weights, from training or from a checkpoint."""
        return hasattr(self, "model") or self._restored.awaits_graph

    @property
    def trained_on(self) -> dict[str, Any]:
        """What is known of the graph that it learned from: its `encoding`, `classes` and `known_graph` hash."""
        graph = self._placed.built_for
        return self._restored.about | (
            {}
            if graph is None
            else {"classes": graph.class_names, "known_graph": restoring.fingerprint_of(graph)}
            | restoring.examples_seen(graph)
        )

    @property
    def framing(self) -> Framing | None:
        """What makes this task's graph from one that was loaded for node classification, if anything can."""
        return None

    def make_backbone(self, defended: Graph) -> nn.Module:
        """Return a new backbone for a prepared graph."""
        if isinstance(defended, TypedGraph) and TYPES in kinds_served_by(type(self.defense)):
            return build_typed(self._recipe, defended, self.output_width(defended))
        return self._recipe.build(defended.x.size(1), self.output_width(defended))

    def output_width(self, graph: Graph) -> int:
        """Return how many values the backbone gives for each node. By default, one for each class."""
        return graph.num_classes

    def prepare(self, graph: Graph) -> Graph:
        """Return the graph that the defense hands on in this run."""
        return prepare_once(self.defense, graph, self._seed)

    def build(self, graph: Graph) -> None:
        """Make the model for a graph. A Trainer does this itself."""
        if hasattr(self, "model") and not self._restored.awaits_graph:
            return
        if graph.kind != self.kind:
            raise LitGuardError(
                f"model: {type(self).__name__} is for {self.kind}, but this graph is for {graph.kind}. Name the "
                "model that fits, and give a Trainer of your own the graph as datamodules.GraphObject(data)."
            )
        if graph.has_node_types:
            require_support("model.defense", self.defense, TYPES)
            require_support("model.sampler", getattr(self, "sampler", None), TYPES)
        self._restored.require_same_widths(graph)
        weights = self.state_dict(keep_vars=True) if hasattr(self, "model") else self._restored.weights
        self._make_model(self.prepare(graph))
        self._placed.built_for = graph
        if self._recipe.built is not None and ignores_edges(self._recipe.built, graph):
            self.warnings.append(
                "The model gives the same output with no edges at all, so no attack on them can show. If it keeps "
                "a graph from an earlier call, clear that or build it anew."
            )
        if weights:
            # Assigned, so that an optimizer which holds them already stays valid.
            load_weights(self, weights, assign=True)
        self._restored = replace(self._restored, weights={})

    def _make_model(self, defended: Graph) -> None:
        self.model = self.defense.wrap(self.make_backbone(defended), defended)
        self._inputs = defended.x.size(1)
        self._sampling_seed = int(torch.randint(2**31, ()))
        parameters = list(self.model.parameters())
        self._has_gradients = any(parameter.requires_grad for parameter in self.parameters())
        if any(map(nn.parameter.is_lazy, parameters)):
            # Not `self.device`: during `setup` it names the device to come, and the weights are not there yet.
            with torch.no_grad():
                self._run(self.model, defended.to(parameters[0].device))

    def setup(self, stage: str) -> None:
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        if not hasattr(type(data), "known_graph"):
            classes = getattr(self._placed.built_for, "class_names", None) or self._restored.about.get(
                "classes"
            )
            data = self.loader_data.of(self.trainer, stage, classes and tuple(classes))
        else:
            data.frame(self.framing)
        self._hand_encoding_to(data)
        self.build(data.known_graph)
        self._restored = restoring.Restored({"encoding": data.fitted_encoding()})

    def _hand_encoding_to(self, data: Any) -> None:
        """Another datamodule must make its features as those were made that the weights have learned."""
        if data is not self._placed.data and "encoding" in self._restored.about:
            data.use_encoding(self._restored.about["encoding"])
        self._placed.data = data

    def _as_batch(self, batch: Any, split: str) -> Batch:
        if isinstance(batch, Batch):
            return batch
        if not isinstance(self._placed.data, LoaderData):
            self._placed.data = self.loader_data(batch, getattr(self._placed.built_for, "class_names", None))
        with torch.inference_mode(False):
            return self._placed.data.batch_of(batch, split, self._placed.built_for)

    def forward(self, graph: Graph) -> Tensor:
        """Return the outputs [N, width] for a graph that is defended already and on the model's device."""
        return self._run(self.model, graph)

    def on_test_start(self) -> None:
        """The defense judges an unseen graph here, where the Trainer's precision does not apply."""
        data = self._placed.data
        self.model_for(data.tested_graph, unseen=data.tested_graph is not data.known_graph)

    on_predict_start = on_test_start

    def model_for(self, graph: Graph, unseen: bool = False) -> nn.Module:
        """Return the model for a graph. For an `unseen` one, the defense wraps anew and the weights stay."""
        if self._restored.awaits_graph:
            with isolate_state():
                self.build(graph)
            self.to(self.device).train(self.training)
        if not unseen:
            return self.model
        with torch.inference_mode(False):
            carried = self._placed.carried_over(self.model, graph, lambda: self._wrapped(graph))
            return carried.to(self.device).to(self.dtype)

    def victim(self, graph: Graph) -> Victim:
        """Return a frozen copy of the trained model on the CPU, for an attack on `graph`."""
        model = with_weights_of(self.model_for(graph), self._wrapped(graph).cpu().float())
        return Victim.of(self.defense, model, graph, self.prepare(graph), partial(self._classify, model))

    def _classify(self, model: nn.Module, graph: Graph) -> Tensor:
        if type(self.defense).wrap is not Defense.wrap:
            model = with_weights_of(model, self._wrapped(graph).cpu().float())
        return forward(model, self.prepare(graph))

    def _wrapped(self, graph: Graph) -> nn.Module:
        defended = self.prepare(graph)
        with isolate_state():
            return self.defense.wrap(copy.deepcopy(self.make_backbone(defended)), defended)

    def is_chunked(self, graph: Graph) -> bool:
        """Whether the graph is evaluated layer by layer."""
        return self.chunk_edges is not None and self.learns and graph.edge_index.size(1) > self.chunk_edges

    def evaluate_nearby(self, graph: Graph, nodes: Tensor, unseen: bool = False) -> Tensor | None:
        """Return the outputs for a few nodes from their neighbourhood alone, or None if that cannot be done."""
        if type(self).forward is not DefendedModule.forward:
            return None
        return outputs_of_nodes(self.model_for(graph, unseen), self.prepare(graph), nodes, self.device)

    def evaluate(self, graph: Graph, unseen: bool = False, every_coefficient: bool = False) -> Tensor:
        """Return the outputs for every node, in chunks if the graph is large. Put the module in eval mode first.

        Say `unseen` for another graph than the one trained on. Without `every_coefficient`, the guard of a very
        large graph keeps those of a sample of the edges.
        """
        model, defended = self.model_for(graph, unseen), self.prepare(graph)
        self._placed.carried = model if unseen else None
        whole = not self.is_chunked(defended)
        model = self._placed.for_evaluating(model, on_host=not whole and self.device.type != "cpu")
        with torch.no_grad(), self.defense.choosing_epoch(model) if self._chooses_epoch else nullcontext():
            if whole:
                placed = self._placed.whole(defended, self.device)
                return (self._run(model, placed) if unseen else self(placed)).float()
            chunks = getattr(type(model), "takes_chunking", False) and self.chunk_edges
            if chunks and not every_coefficient and reads_in_parts(model, defended):
                return self._placed.layerwise.of(model, defended, Chunking(chunks, self.device))
            outputs = self._run(
                model, defended, **{"chunking": Chunking(chunks, self.device)} if chunks else {}
            )
        if self._chooses_epoch and model is not self.model:
            # What the copy in main memory noted of the validation belongs in the checkpoint.
            for name in getattr(type(model), "written_in_validation", ()):
                self.model.get_submodule(name).load_state_dict(model.get_submodule(name).state_dict())
        return outputs.float()

    @torch.no_grad()
    def reads_edge_features(self) -> bool:
        """Return whether other edge features change the output, on some edges of the graph that was trained on."""
        assert self._placed.built_for is not None
        graph = self.prepare(self._placed.built_for)
        if graph.edge_attr is None:
            return False
        graph = graph.with_edges(torch.arange(min(len(graph.edge_attr), _PROBED_EDGES))).to(self.device)
        noise = torch.randn(graph.edge_attr.shape, generator=torch.Generator().manual_seed(0))  # type: ignore[union-attr]
        model = copy.deepcopy(self.model).eval()
        outputs = self._run(model, graph), self._run(model, replace(graph, edge_attr=noise.to(self.device)))
        return not torch.allclose(*outputs, atol=1e-5)

    def _run(self, model: nn.Module, graph: Graph, **options: Any) -> Tensor:
        for name in ("edge_weight", "edge_attr", "node_vectors"):
            if (value := getattr(graph, name)) is not None:
                options[name] = value
        name, shape = self._recipe.kind.__name__, (graph.num_nodes, self.output_width(graph))
        bind_graph(model, graph)
        try:
            outputs = model(graph.x.to(self.dtype), graph.edge_index, **options)
        except (TypeError, AttributeError, IndexError, RuntimeError) as error:
            callers = (frame.f_locals.get("self") for frame, _ in traceback.walk_tb(error.__traceback__))
            is_users = "." in class_name(self._recipe.kind)
            is_of_the_machine = "device" in str(error) or explain_resource_error(error)
            if is_of_the_machine or not (is_users and self._recipe.kind in map(type, callers)):
                raise
            cause = str(error).partition("\n")[0].rstrip(".")
            raise LitGuardError(
                f"model.backbone: {name} failed ({cause:.200}). {HOW_IT_IS_CALLED}"
            ) from error
        if self.takes_any_width and isinstance(outputs, Tensor) and outputs.dim() == 2:
            shape = shape[0], outputs.size(1)
        if not isinstance(outputs, Tensor) or outputs.shape != shape:
            raise LitGuardError(
                f"model.backbone: {name} must return one tensor of shape "
                f"[{shape[0]} nodes, {shape[1]} classes]. Change its forward()."
            )
        return outputs
