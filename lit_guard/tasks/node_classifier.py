"""The one LightningModule, for every backbone and defense."""

import io
import warnings
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import IO, Any, Literal, Self

import torch
from lightning import LightningModule
from torch import Tensor, nn
from torch.nn import functional as F

from lit_guard._utils.descriptions import describe
from lit_guard._utils.isolation import isolate_state
from lit_guard.backbones.building import BackboneRecipe
from lit_guard.backbones.weights import load_weights, with_weights_of, without_memory
from lit_guard.data.graph import Batch, Graph
from lit_guard.data.sampling import RandomWalkSampler
from lit_guard.defenses import Defense, GNNGuard
from lit_guard.defenses.preparing import prepare_once
from lit_guard.defenses.victim import Victim
from lit_guard.errors import LitGuardError, require_range
from lit_guard.gnnguard import GuardedModel
from lit_guard.sparse.chunks import Chunking
from lit_guard.sparse.interception import AcceleratedModel
from lit_guard.tasks import checkpoints, metrics, restoring
from lit_guard.tasks.placement import Placement

_DEFAULT_DEFENSE = GNNGuard()
_SAMPLED_CHUNK_EDGES = 2**20
_LOGGED = ("loss", "accuracy", "macro_f1", "roc_auc", "average_precision")


class NodeClassifier(LightningModule):
    """Trains a backbone under a defense. It takes its sizes from the datamodule's graph.

    Args:
        backbone: GCN, GAT, GIN, JKNet, GraphSAINT, GraphSAGE, MLP, or any PyG model: its class path, its class,
            or the model itself, which then keeps its own sizes and weights.
        defense: GNNGuard unless given; null for none.
        hidden_channels: Units in each hidden layer.
        num_layers: Message-passing layers.
        dropout: The probability of dropping a hidden unit, if the backbone takes one.
        backbone_args: More arguments for the backbone, such as heads.
        lr: Adam's learning rate.
        weight_decay: Adam's weight decay. The guard's W and β have none.
        sampler: Train on sampled subgraphs. GraphSAINT always does.
        chunk_edges: Evaluate layer by layer, this many edges at a time. With a sampler, 1,048,576 by default.
        class_weights: In the loss: balanced, equal, or a weight for each class by name. By default balanced on
            your own graph if one class has three quarters of the labels, and otherwise equal.

    Example:
        >>> from lightning import Trainer
        >>> from datamodules import Synthetic
        >>> model = NodeClassifier("GIN")
        >>> Trainer(max_epochs=5, logger=False, enable_checkpointing=False).fit(model, datamodule=Synthetic(nodes=200))
    """

    def __init__(
        self,
        backbone: str | type[nn.Module] | nn.Module = "GCN",
        defense: Defense | None = _DEFAULT_DEFENSE,
        hidden_channels: int = 16,
        num_layers: int = 2,
        dropout: float = 0.5,
        backbone_args: dict[str, Any] | None = None,
        lr: float = 0.01,
        weight_decay: float = 5e-4,
        sampler: RandomWalkSampler | None = None,
        chunk_edges: int | None = None,
        class_weights: Literal["balanced", "equal"] | dict[str, float] | None = None,
    ) -> None:
        super().__init__()
        require_range("model.hidden_channels", hidden_channels, 1, 2**16)
        require_range("model.num_layers", num_layers, 1, 1000)
        require_range("model.dropout", dropout, 0, 0.99)
        require_range("model.lr", lr, 1e-12, 100)
        require_range("model.weight_decay", weight_decay, 0)
        if chunk_edges is not None:
            require_range("model.chunk_edges", chunk_edges, 1)
        sizes = {"hidden_channels": hidden_channels, "num_layers": num_layers}
        self._recipe = BackboneRecipe(backbone, dropout, sizes | (backbone_args or {}))
        self.defense = GNNGuard() if defense is _DEFAULT_DEFENSE else defense or Defense()
        self.lr, self.weight_decay = lr, weight_decay
        self.sampler = sampler or getattr(self._recipe.kind, "default_sampler", lambda: None)()
        self.chunk_edges = chunk_edges or (_SAMPLED_CHUNK_EDGES if self.sampler else None)
        self.class_weights = metrics.check_weights(class_weights)
        fixed = {"backbone": backbone, **sizes, "dropout": dropout, "backbone_args": backbone_args}
        self.save_hyperparameters(describe(fixed) | self._changeable_settings())
        #: The latest value of each metric.
        self.scores: dict[str, float] = {}
        #: `self.log` costs as much as a small graph's training step, so a callback may take logging over.
        self.logs_scores = True
        #: Whether this is the user's own graph and one class has three quarters of its labels. Known at `setup`.
        self.minds_rare_classes = False
        self._placed = Placement()
        self._restored = restoring.Restored()

    @property
    def steps_per_epoch(self) -> int:
        return self.sampler.steps if self.sampler and self.learns else 1

    @property
    def learns(self) -> bool:
        """False once the model is built, if the defense fitted it without gradients."""
        return not hasattr(self, "idle")

    @property
    def weighs_classes(self) -> bool:
        return self.minds_rare_classes if self.class_weights is None else self.class_weights != "equal"

    @property
    def evaluated_model(self) -> nn.Module:
        """The model that made the latest evaluation, and so holds its coefficients."""
        if self._placed.host_is_latest:
            return self._placed.host
        return self.model if self._placed.carried is None else self._placed.carried

    def build(self, graph: Graph) -> None:
        """Make the model for a graph. A Trainer does this itself."""
        if hasattr(self, "model") and not self._restored.awaits_graph:
            return
        self._restored.require_same_widths(graph)
        weights = self.state_dict(keep_vars=True) if hasattr(self, "model") else self._restored.weights
        self._make_model(prepare_once(self.defense, graph))
        if weights:
            # Assigned, so that an optimiser which holds them already stays valid.
            load_weights(self, weights, assign=True)
        self._restored = replace(self._restored, weights={})

    def _make_model(self, defended: Graph) -> None:
        backbone = self._recipe.build(defended.x.size(1), defended.num_classes)
        self.model = self.defense.wrap(backbone, defended)
        self._inputs = defended.x.size(1)
        self._sampling_seed = int(torch.randint(2**31, ()))
        parameters = list(self.model.parameters())
        if not any(parameter.requires_grad for parameter in parameters):
            self.idle = nn.Parameter(torch.zeros(1))  # Lightning's loop needs something to optimise
        if any(map(nn.parameter.is_lazy, parameters)):
            # Not `self.device`: during `setup` it names the device to come, and the weights are not there yet.
            with torch.no_grad():
                self._run(self.model, defended.to(parameters[0].device))

    def setup(self, stage: str) -> None:
        data: restoring.KnownGraphSource = self.trainer.datamodule  # type: ignore[attr-defined]
        self._adapt_to(data)
        if stage == "fit" and not self.learns:
            self.trainer.fit_loop.min_epochs, self.trainer.fit_loop.max_epochs = 0, 1

    def _adapt_to(self, data: restoring.KnownGraphSource) -> None:
        self._hand_encoding_to(data)
        self.build(data.known_graph)
        self._restored = restoring.Restored({"encoding": data.fitted_encoding()})
        self.minds_rare_classes = data.is_users_graph and metrics.has_rare_classes(data.known_graph)
        data.steps_per_epoch = self.steps_per_epoch

    def _hand_encoding_to(self, data: restoring.KnownGraphSource) -> None:
        """Another datamodule must make its features as those were made that the weights have learned."""
        if data is not self._placed.data and "encoding" in self._restored.about:
            data.use_encoding(self._restored.about["encoding"])
        self._placed.data = data

    def configure_optimizers(self) -> torch.optim.Optimizer:
        guards = [module.estimator for module in self.modules() if isinstance(module, GuardedModel)]
        undecayed = dict.fromkeys(parameter for guard in guards for parameter in guard.parameters())
        groups: list[dict[str, Any]] = [{"params": [p for p in self.parameters() if p not in undecayed]}]
        if undecayed:
            groups.append({"params": list(undecayed), "weight_decay": 0.0})
        # Lightning cannot clip the gradients of a fused optimiser under mixed precision.
        clips = self._trainer is not None and bool(self.trainer.gradient_clip_val)
        return torch.optim.Adam(groups, lr=self.lr, weight_decay=self.weight_decay, fused=not clips)

    def forward(self, graph: Graph) -> Tensor:
        """The logits [N, classes] of a graph that is defended already and on the model's device."""
        return self._run(self.model, graph)

    def training_step(self, batch: Batch, batch_idx: int = 0) -> Tensor:
        defended, weights = prepare_once(self.defense, batch.graph), None
        if self.weighs_classes:
            weights = self._placed.class_weights(self.class_weights or "balanced", defended, self.device)
            weights = weights.to(self.dtype)
        if self.sampler is None or not self.learns:
            graph, nodes, labels = self._placed.whole(defended, self.device)
            logits = self(graph).index_select(0, nodes)
            loss = F.cross_entropy(logits, labels, weights)
        else:
            step = hash((self._sampling_seed, self.global_rank, self.global_step, batch_idx))
            graph, nodes, labels, shares = self._placed.sampled(self.sampler, defended, step, self.device)
            logits = self(graph).index_select(0, nodes)
            loss = (F.cross_entropy(logits, labels, weights, reduction="none") * shares).sum()
        if hasattr(self.model, "penalty"):
            loss = loss + self.model.penalty()  # type: ignore[operator]
        if not self.learns or (self._trainer is not None and self.trainer.world_size > 1):
            # DDP wants a gradient for every parameter, and a one-layer model leaves β unused.
            loss = loss + 0 * sum(parameter.sum() for parameter in self.parameters())
        right = (
            logits.detach().argmax(1).eq(labels).sum(dtype=loss.dtype if loss.itemsize > 2 else torch.float)
        )
        value, count = torch.stack([loss.detach().to(right.dtype), right]).tolist()
        self._record({"train/loss": value, "train/accuracy": count / max(labels.numel(), 1)})
        return loss

    def validation_step(self, batch: Batch, batch_idx: int = 0) -> None:
        self.score("val", batch, with_f1=True)

    def on_test_start(self) -> None:
        """The defense judges an unseen graph here, where the Trainer's precision does not apply."""
        data: restoring.KnownGraphSource = self.trainer.datamodule  # type: ignore[attr-defined]
        self.model_for(data.tested_graph, unseen=data.tested_graph is not data.known_graph)

    on_predict_start = on_test_start

    def test_step(self, batch: Batch, batch_idx: int = 0) -> None:
        self.score("test", batch, with_f1=True)

    def predict_step(self, batch: Batch, batch_idx: int = 0) -> Tensor:
        """Class probabilities, [nodes, classes]."""
        return self.evaluate(batch.graph, batch.unseen).softmax(1).cpu()[batch.nodes]

    def score(self, split: str, batch: Batch, with_f1: bool, also: Collection[str] = ()) -> None:
        """Record the loss, the accuracy and the metrics `also`; or, `with_f1`, every metric.

        Every rank scores all the batch's nodes, once each, with the same weights.
        """
        logits = self.evaluate(batch.graph, batch.unseen)
        nodes, labels = self._placed.scored(batch, logits.device)
        scores = metrics.scores_of(
            logits.index_select(0, nodes), labels, batch.graph, None if with_f1 else also
        )
        self._record({f"{split}/{name}": value for name, value in scores.items()})

    def model_for(self, graph: Graph, unseen: bool = False) -> nn.Module:
        """The model that classifies a graph. For an `unseen` one, the defense wraps anew and the weights stay."""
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
        """A frozen copy of the trained model on the CPU, for a white-box attack on `graph`."""
        model = with_weights_of(self.model_for(graph), self._wrapped(graph).cpu().float())
        return Victim.of(self.defense, model, graph, prepare_once(self.defense, graph))

    def _wrapped(self, graph: Graph) -> nn.Module:
        defended = prepare_once(self.defense, graph)
        with isolate_state():
            backbone = self._recipe.build(defended.x.size(1), defended.num_classes)
            return self.defense.wrap(without_memory(backbone), defended)

    def evaluate(self, graph: Graph, unseen: bool = False) -> Tensor:
        """The logits of every node, in chunks if the graph is large. Put the module in eval mode first.

        Say `unseen` for another graph than the one trained on.
        """
        model, defended = self.model_for(graph, unseen), prepare_once(self.defense, graph)
        self._placed.carried = model if unseen else None
        whole = self.chunk_edges is None or not self.learns or defended.edge_index.size(1) <= self.chunk_edges
        model = self._placed.for_evaluating(model, on_host=not whole and self.device.type != "cpu")
        with torch.no_grad():
            if whole:
                placed = self._placed.whole(defended, self.device)[0]
                return (self._run(model, placed) if unseen else self(placed)).float()
            chunks = isinstance(model, AcceleratedModel) and self.chunk_edges
            return self._run(
                model, defended, **{"chunking": Chunking(chunks, self.device)} if chunks else {}
            ).float()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["hyper_parameters"] = describe(dict(self.hparams)) | self._changeable_settings()
        about = restoring.about_data(self.trainer.datamodule)  # type: ignore[attr-defined]
        checkpoint["lit_guard"] = about | {"inputs": self._inputs} | checkpoint.get("lit_guard", {})

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """With no model yet, make one for a stand-in graph. The first real graph then gets the weights."""
        about = checkpoint.get("lit_guard", {"encoding": None})
        if hasattr(self, "model"):
            if self._trainer is not None and about.get("encoding") != self._restored.about.get("encoding"):
                self._restored, self._placed.data = (
                    restoring.Restored({"encoding": about.get("encoding")}),
                    None,
                )
                self._hand_encoding_to(self.trainer.datamodule)  # type: ignore[attr-defined]
            return
        self._restored = restoring.Restored(about, checkpoint["state_dict"])
        try:
            with isolate_state():
                self._make_model(self._restored.stand_in_graph())
            load_weights(self, checkpoint["state_dict"])
        except Exception:  # a defense may need its real graph, and then says for itself what is wrong
            self._modules.pop("model", None)
            checkpoint["state_dict"] = self.state_dict()

    @classmethod
    def load_from_checkpoint(
        cls, checkpoint_path: str | Path | IO[bytes], map_location: Any = None, *args: Any, **kwargs: Any
    ) -> Self:
        """As Lightning's, for a checkpoint of any release. Only tensors and plain values are read."""
        source = Path(checkpoint_path) if isinstance(checkpoint_path, str) else checkpoint_path
        checkpoint = checkpoints.read_checkpoint(source)
        arguments = restoring.stored_arguments(source, checkpoint["hyper_parameters"], kwargs)
        torch.save(checkpoint, checked := io.BytesIO())
        checked.seek(0)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The state dict in .* contains no parameters")
            return super().load_from_checkpoint(checked, map_location, *args, **arguments)

    def _changeable_settings(self) -> dict[str, Any]:
        names = ("defense", "lr", "weight_decay", "sampler", "chunk_edges", "class_weights")
        return {name: describe(getattr(self, name)) for name in names}

    def _run(self, model: nn.Module, graph: Graph, **options: Any) -> Tensor:
        for name in ("edge_weight", "edge_attr", "node_vectors"):
            if (value := getattr(graph, name)) is not None:
                options[name] = value
        logits = model(graph.x.to(self.dtype), graph.edge_index, **options)
        if not isinstance(logits, Tensor) or logits.shape != (graph.num_nodes, graph.num_classes):
            raise LitGuardError(
                f"model.backbone: {self._recipe.kind.__name__} must return one tensor of shape "
                f"[{graph.num_nodes} nodes, {graph.num_classes} classes]. Change its forward()."
            )
        return logits

    def _record(self, scores: dict[str, float]) -> None:
        self.scores |= scores
        if self.logs_scores and self._trainer is not None:
            logged = {name: value for name, value in scores.items() if name.partition("/")[2] in _LOGGED}
            self.log_dict(logged, on_step=False, on_epoch=True, batch_size=1, sync_dist=True)
