"""The base of every task: the one training step, and the scoring of batches."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor, nn
from torchmetrics import Metric

from lit_guard._utils.building import instantiate
from lit_guard._utils.descriptions import describe
from lit_guard.backbones.building import BackboneRecipe
from lit_guard.backbones.calling import total_penalty
from lit_guard.data.frames import as_given, ids_of
from lit_guard.data.graph import Batch, Graph
from lit_guard.data.kinds import require_support
from lit_guard.data.neighbour_loader import NeighbourLoader
from lit_guard.data.neighbourhoods import Neighbourhoods
from lit_guard.data.sampling import NeighborSampler, RandomWalkSampler, Sampler
from lit_guard.defenses import Defense, GNNGuard, TrainingStep
from lit_guard.defenses.victim import Victim
from lit_guard.errors import LitGuardError, require_range
from lit_guard.tasks import metrics
from lit_guard.tasks.decision import Wanted
from lit_guard.tasks.large import from_rank_zero, is_running_together
from lit_guard.tasks.optimization import Optimization
from lit_guard.tasks.stored import StoredModule
from lit_guard.tasks.tables import Query, probability_columns

_DEFAULT_DEFENSE = GNNGuard()
_SAMPLED_CHUNK_EDGES = 2**20


class Task(StoredModule, ABC):
    """Trains any backbone under any defense. A subclass says what is predicted, the loss and the metrics.

    Args:
        backbone: GCN, GAT, GIN, JKNet, GraphSAINT, GraphSAGE, MLP, or any PyG model: its class path, its class,
            or the model itself, which then keeps its own sizes and weights.
        defense: GNNGuard unless given; null for none.
        hidden_channels: Units in each hidden layer.
        num_layers: Message-passing layers.
        dropout: The probability of dropping a hidden unit, if the backbone takes one.
        backbone_args: More arguments for the backbone, such as heads.
        lr: The learning rate.
        weight_decay: The weight decay. The guard's W and β have none.
        sampler: Train on parts of the graph: NeighborSampler, or RandomWalkSampler as GraphSAINT does.
        chunk_edges: Evaluate layer by layer, this many edges at a time. With a sampler, 1,048,576 by default.
        class_weights: In the loss: balanced, equal, or a weight for each class by name. By default balanced on
            your own graph if one class has three quarters of the labels, and otherwise equal.
        optimizer: Adam unless given: a name in torch.optim, a class, a class_path with init_args, or a function
            of the parameters. It gets `lr` and `weight_decay` if it takes them.
        lr_scheduler: Likewise; it steps once an epoch. ReduceLROnPlateau follows the validation loss.
        loss: The training loss in place of the task's own: a name in torch.nn, a class, a class_path with
            init_args, or a function of (predictions, labels). The validation loss stays the task's own.
        calibrate: Fit the probabilities to the validation nodes, by a temperature and a bias for each class.
        min_precision: Predict the positive class from the lowest probability that gives this precision on the
            validation nodes. The checkpoint keeps the threshold, as it does the calibration.
        min_recall: Likewise, the most precise threshold that gives this recall.
        positive_class: The class that the threshold is for. By default the rarer of two.

    Example:
        >>> from lit_guard import NodeClassifier
        >>> from torchmetrics.classification import MulticlassCohenKappa
        >>> class WithKappa(NodeClassifier):
        ...     def configure_metrics(self, graph):
        ...         return {"kappa": MulticlassCohenKappa(graph.num_classes)}
    """

    #: The metric that stands for a run.
    headline: ClassVar[str] = "accuracy"
    #: Whether the task applies `calibrate`, `min_precision` and `min_recall`.
    calibrates = False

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
        sampler: Sampler | None = None,
        chunk_edges: int | None = None,
        class_weights: Literal["balanced", "equal"] | dict[str, float] | None = None,
        optimizer: Any = None,
        lr_scheduler: Any = None,
        loss: Any = None,
        calibrate: bool | None = None,
        min_precision: float | None = None,
        min_recall: float | None = None,
        positive_class: bool | int | str | None = None,
    ) -> None:
        require_range("model.hidden_channels", hidden_channels, 1, 2**16)
        require_range("model.num_layers", num_layers, 1, 1000)
        require_range("model.dropout", dropout, 0, 0.99)
        require_range("model.lr", lr, 1e-12, 100)
        require_range("model.weight_decay", weight_decay, 0)
        if chunk_edges is not None:
            require_range("model.chunk_edges", chunk_edges, 1)
        sizes = {"hidden_channels": hidden_channels, "num_layers": num_layers}
        recipe = BackboneRecipe(backbone, dropout, sizes | (backbone_args or {}))
        sampler = (
            instantiate("model.sampler", sampler) or getattr(recipe.kind, "default_sampler", lambda: None)()
        )
        super().__init__(
            recipe,
            GNNGuard() if defense is _DEFAULT_DEFENSE else instantiate("model.defense", defense) or Defense(),
            chunk_edges or (_SAMPLED_CHUNK_EDGES if sampler else None),
        )
        require_support("model.defense", self.defense, self.kind)
        self.defense = self.defense.for_kind(self.kind)
        require_support("model.sampler", sampler, self.kind)
        self.lr, self.weight_decay, self.sampler = lr, weight_decay, sampler
        self.class_weights = metrics.check_weights(class_weights)
        self._optimization = Optimization(optimizer, lr_scheduler, loss)
        self.criterion = self._optimization.make_loss()
        self._wanted = Wanted(calibrate, min_precision, min_recall, positive_class)
        if self._wanted and not self.calibrates:
            raise LitGuardError(
                f"model: {type(self).__name__} takes no calibrate, min_precision or min_recall."
            )
        fixed = {"backbone": backbone, **sizes, "dropout": dropout, "backbone_args": backbone_args}
        self._fixed_settings = describe(fixed) | self._optimization.descriptions
        self.save_hyperparameters(self.settings())
        #: The latest value of each metric.
        self.scores: dict[str, float] = {}
        #: `self.log` costs as much as a small graph's training step, so a callback may take logging over.
        self.logs_scores = True
        #: Whether this is the user's own graph and one class has three quarters of its labels. Known at `setup`.
        self.minds_rare_classes = False
        self._scored: list[tuple[Tensor, Tensor]] = []

    def readout(self, outputs: Tensor, batch: Batch) -> Tensor:
        """Return the predictions for a batch, from the outputs for all nodes. By default, its nodes' rows."""
        return outputs.index_select(0, batch.nodes)

    def victim(self, graph: Graph) -> Victim:
        def readout(outputs: Tensor, asked: Tensor) -> Tensor:
            return self.readout(outputs.to(self.device), Batch(graph, asked.to(self.device), graph.y)).cpu()

        return replace(super().victim(graph), readout=readout)

    def defend_batch(self, batch: Batch) -> Batch:
        """Return a training batch with the graph that the defense hands on. It runs once a batch, on the CPU."""
        return Batch(self.prepare(batch.graph), batch.nodes, batch.labels)

    def draw_batch(self, batch: Batch, batch_idx: int) -> Batch:
        """Return what one step learns from, given the defended batch on the device. By default, all of it."""
        return batch

    @abstractmethod
    def default_loss(self, predictions: Tensor, labels: Tensor, **options: Any) -> Tensor:
        """Return the task's own loss. `options` are those of torch's losses: `reduction`, and `weight` by class."""

    @abstractmethod
    def probabilities(self, predictions: Tensor) -> Tensor:
        """Turn predictions into probabilities."""

    def decide(self, probabilities: Tensor) -> Tensor:
        """Return the class of each row of `probabilities`. By default, the likeliest."""
        return probabilities.argmax(1)

    def compute_metrics(
        self, predictions: Tensor, labels: Tensor, graph: Graph, wanted: Collection[str] | None
    ) -> dict[str, float]:
        """Return the `loss` and at least the `wanted` metrics; with None, all of them."""
        return {"loss": float(self.default_loss(predictions, labels))}

    def configure_metrics(self, graph: Graph) -> dict[str, Metric]:
        """Return more metrics for validation and test: torchmetrics of (probabilities, labels), by name."""
        return {}

    def baseline_scores(self, graph: Graph) -> dict[str, float]:
        """Return the test scores of guesses that need no model. `graph` has every label."""
        return {}

    def find_warnings(self, graph: Graph, scores: dict[str, float]) -> list[str]:
        """Return sentences on what is doubtful about a tested run. `graph` has every label."""
        return []

    def tabulate(self, graph: Graph, rows: Tensor, query: Query) -> dict[str, Any]:
        """Return the columns of `predict`'s table. By default the nodes `rows`, each with its class."""
        query.refuse_pairs(self.kind)
        probabilities = self.predict_step(Batch(graph, rows, graph.y[rows])).double()
        predicted = self.decide(probabilities)
        columns = {
            "id": ids_of(graph)[rows.numpy()],
            "class": as_given(graph.class_names)[predicted.numpy()],
            "confidence": probabilities.gather(1, predicted[:, None])[:, 0].numpy().round(6),
        }
        return columns | (probability_columns(probabilities, graph) if query.probabilities else {})

    def training_scores(self, predictions: Tensor, labels: Tensor) -> dict[str, Tensor]:
        """Return cheap scores to record beside the loss of each training step."""
        return {}

    @property
    def default_monitor(self) -> str:
        """The validation metric that picks the epoch, unless another is named."""
        return "loss"

    @property
    def steps_per_epoch(self) -> int:
        return self.sampler.steps if isinstance(self.sampler, RandomWalkSampler) and self.learns else 1

    @property
    def weighs_classes(self) -> bool:
        if self.class_weights is None:
            return self.minds_rare_classes and self.criterion is None
        return self.class_weights != "equal"

    def settings(self) -> dict[str, Any]:
        names = ("lr", "weight_decay", "sampler", "chunk_edges", "class_weights")
        return (
            self._fixed_settings
            | vars(self._wanted)
            | {name: describe(getattr(self, name)) for name in names}
            | {"defense": describe(getattr(self.defense, "stands_for", self.defense))}
        )

    def setup(self, stage: str) -> None:
        super().setup(stage)
        data = self._placed.data
        self.minds_rare_classes = data.is_users_graph and metrics.has_rare_classes(data.known_graph)
        data.steps_per_epoch = self.steps_per_epoch
        if stage == "fit" and (self.defense.owns_training or not self.learns):
            self.automatic_optimization = False
            self._optimization.hand_over(self)

    def sample_batches(self, batch: Batch) -> NeighbourLoader | None:
        """Return the loader that serves a training batch in parts, if the sampler has one."""
        if not (isinstance(self.sampler, NeighborSampler) and self.learns):
            return None
        layers = getattr(
            getattr(self.model, "backbone", None), "num_layers", self._fixed_settings["num_layers"]
        )
        return NeighbourLoader(
            self.sampler, layers, self.defend_batch(batch), self._sampling_seed, self.trainer
        )

    def configure_optimizers(self) -> Any:
        return self._optimization.configure(self)

    def on_train_epoch_start(self) -> None:
        self._optimization.step_schedulers(self)

    def compute_loss(self, predictions: Tensor, batch: Batch) -> Tensor:
        """Return the training loss of a batch that is on the device, without the model's penalty."""
        weights = None
        if self.weighs_classes:
            wanted, graph = self.class_weights or "balanced", self._placed.defended.graph
            weights = self._placed.class_weights(wanted, graph, self.device).to(self.dtype)
        if self.criterion is not None:
            return self._optimization.users_loss(self.criterion, predictions, batch, weights)
        options = {} if weights is None else {"weight": weights}
        if batch.shares is None:
            return self.default_loss(predictions, batch.labels, **options)
        return (
            self.default_loss(predictions, batch.labels, reduction="none", **options) * batch.shares
        ).sum()

    def training_step(self, batch: Any, batch_idx: int = 0) -> Tensor:
        seed = hash((self._sampling_seed, self.global_rank, self.global_step, batch_idx))
        sampler = self.sampler if self.learns else None
        placed = self._placed.for_training(
            batch if isinstance(batch, Neighbourhoods) else self._as_batch(batch, "train"),
            self,
            sampler,
            seed,
        )
        placed, latest = self.draw_batch(placed, batch_idx), {}

        def loss_on(graph: Graph) -> Tensor:
            predictions = self.readout(self(graph), placed)
            latest.update(self.training_scores(predictions.detach(), placed.labels))
            return self.compute_loss(predictions, placed) + total_penalty(self.model, self._recipe.kind)

        if self.defense.owns_training:
            optimizers = self._optimization.optimizers_of(self)
            update = partial(self._optimization.update, self)
            loss = self.defense.training_step(
                TrainingStep(self.model, placed, self.current_epoch, optimizers, self, loss_on, update)
            )
            if not isinstance(loss, Tensor) or loss.numel() != 1:
                raise LitGuardError(
                    f"{type(self.defense).__name__}.training_step must return its loss, to be logged."
                )
        else:
            loss = self._optimization.reach_all_parameters(self, loss_on(placed.graph))
        self._optimization.count_step(self)
        values = torch.stack([its.detach().float().reshape(()) for its in (loss, *latest.values())]).tolist()
        self._record("train", dict(zip(("loss", *latest), values, strict=True)))
        return loss

    def validation_step(self, batch: Any, batch_idx: int = 0) -> None:
        self._score_batch("val", batch, batch_idx)

    def test_step(self, batch: Any, batch_idx: int = 0) -> None:
        self._score_batch("test", batch, batch_idx)

    def predict_step(self, batch: Any, batch_idx: int = 0) -> Tensor:
        """Return the probabilities of what the batch asks about, on the CPU."""
        batch = self._as_batch(batch, "predict")
        reads_own_rows = type(self).readout is Task.readout and batch.nodes.dim() == 1
        outputs = self.evaluate_nearby(batch.graph, batch.nodes, batch.unseen) if reads_own_rows else None
        return self.probabilities(self._predict(batch)[0] if outputs is None else outputs).cpu()

    def score(self, split: str, batch: Batch, with_f1: bool, also: Collection[str] = ()) -> None:
        """Record the cheap metrics and those named in `also`; or, `with_f1`, every metric.

        Every rank scores the whole batch, with the same weights.
        """
        self._record_metrics(split, *self._predict_for_scores(batch), batch.graph, None if with_f1 else also)

    def member_scores(self, outputs: Tensor, batch: Batch, wanted: Collection[str]) -> dict[str, float]:
        """Return the metrics of the outputs of one model in an ensemble."""
        return self.compute_metrics(self.readout(outputs, batch), batch.labels, batch.graph, wanted)

    def headline_score(self, batch: Batch) -> dict[str, float]:
        """Return the `headline` metric of a batch, if it has one, and record nothing."""
        scores = self.measure(*self._predict_for_scores(batch), batch.graph, [self.headline])
        return {name: value for name, value in scores.items() if name == self.headline}

    def _predict(self, batch: Batch) -> tuple[Tensor, Tensor]:
        def predict() -> Tensor:
            outputs = self.evaluate(batch.graph, batch.unseen)
            return self.readout(outputs, self._placed.for_scoring(batch, outputs.device))

        is_large = self.is_chunked(batch.graph) and is_running_together(self._trainer)
        predictions = from_rank_zero(self._trainer, predict) if is_large else predict()
        return predictions, self._placed.for_scoring(batch, predictions.device).labels

    def _predict_for_scores(self, batch: Batch) -> tuple[Tensor, Tensor]:
        self._chooses_epoch = self._is_fitting
        try:
            return self._predict(batch)
        finally:
            self._chooses_epoch = False

    @property
    def _is_fitting(self) -> bool:
        trainer = self._trainer
        return trainer is not None and trainer.state.fn == "fit" and not trainer.state.stopped

    def _score_batch(self, split: str, given: Any, batch_idx: int) -> None:
        """A metric such as ROC AUC is no mean of batches, so the last batch scores them all."""
        batch, trainer = self._as_batch(given, split), self._trainer
        self._scored = [*(self._scored if batch_idx else ()), self._predict_for_scores(batch)]
        counts: Any = 1
        if trainer is not None and (trainer.evaluating or trainer.sanity_checking):
            counts = trainer.num_sanity_val_batches if trainer.sanity_checking else trainer.num_val_batches
            counts = trainer.num_test_batches if trainer.testing else counts
        if not batch_idx + 1 < max(counts if isinstance(counts, list) else [counts]) < float("inf"):
            predictions, labels = map(torch.cat, zip(*self._scored, strict=True))
            self._record_metrics(split, predictions, labels, batch.graph, None)

    def _record_metrics(
        self, split: str, predictions: Tensor, labels: Tensor, graph: Graph, wanted: Collection[str] | None
    ) -> None:
        self._record(split, self.measure(predictions, labels, graph, wanted))

    def measure(
        self, predictions: Tensor, labels: Tensor, graph: Graph, wanted: Collection[str] | None = None
    ) -> dict[str, float]:
        """Return the task's own metrics and those of `configure_metrics`."""
        scores = self.compute_metrics(predictions, labels, graph, wanted)
        for name, metric in self.configure_metrics(graph).items():
            if wanted is None or name in wanted:
                scores[name] = float(metric.to(predictions.device)(self.probabilities(predictions), labels))
        return scores

    def _record(self, split: str, scores: dict[str, float]) -> None:
        self.scores.update({f"{split}/{name}": value for name, value in scores.items()})
        if self.logs_scores and self._trainer is not None:
            # Each class's precision and recall are logged for the test alone.
            logged = {
                f"{split}/{name}": its for name, its in scores.items() if split == "test" or "/" not in name
            }
            self.log_dict(logged, on_step=False, on_epoch=True, batch_size=1, sync_dist=True)
