"""The one LightningModule, for every backbone and defense."""

import copy
from functools import lru_cache
from typing import Any

import torch
from lightning import LightningModule
from lightning.pytorch.utilities.seed import isolate_rng
from torch import Tensor, nn
from torch.nn import functional as F
from torchmetrics.functional.classification import multiclass_accuracy, multiclass_f1_score

from lit_guard.backbones.building import BackboneRecipe
from lit_guard.backbones.sampling import RandomWalkSampler, Subgraphs
from lit_guard.defenses import Defense, GNNGuard
from lit_guard.errors import LitGuardError, require_range
from lit_guard.gnnguard import GuardedModel
from lit_guard.graph import Batch, Graph
from lit_guard.sparse.chunks import Chunking
from lit_guard.sparse.interception import AcceleratedModel

_DEFAULT_DEFENSE, _NO_DEFENSE = GNNGuard(), Defense()
_SAMPLED_CHUNK_EDGES = 2**20


class NodeClassifier(LightningModule):
    """Trains a backbone under a defense. It takes its sizes from the datamodule's graph.

    Args:
        backbone: GCN, GAT, GIN, JKNet, GraphSAINT, GraphSAGE, MLP, or the class path of any PyG model.
        defense: GNNGuard unless given; null for none.
        hidden_channels: Units in each hidden layer.
        num_layers: Message-passing layers.
        dropout: The chance of dropping a hidden unit, if the backbone takes one.
        backbone_args: More arguments for the backbone, such as heads.
        lr: Adam's learning rate.
        weight_decay: Adam's weight decay. The guard's W and β have none.
        sampler: Train on sampled subgraphs. GraphSAINT always does.
        chunk_edges: Evaluate layer by layer, this many edges at a time. With a sampler, 1,048,576 by default.
    """

    def __init__(
        self,
        backbone: str | type[nn.Module] = "GCN",
        defense: Defense | None = _DEFAULT_DEFENSE,
        hidden_channels: int = 16,
        num_layers: int = 2,
        dropout: float = 0.5,
        backbone_args: dict[str, Any] | None = None,
        lr: float = 0.01,
        weight_decay: float = 5e-4,
        sampler: RandomWalkSampler | None = None,
        chunk_edges: int | None = None,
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
        self.defense = defense or _NO_DEFENSE
        self.lr, self.weight_decay = lr, weight_decay
        self.sampler = sampler or getattr(self._recipe.kind, "default_sampler", lambda: None)()
        self.chunk_edges = chunk_edges or (_SAMPLED_CHUNK_EDGES if self.sampler else None)
        #: The latest value of each metric.
        self.scores: dict[str, float] = {}
        #: `self.log` costs as much as a small graph's training step, so a callback may take logging over.
        self.logs_scores = True
        # In a dict, so that the copy of the model on the host is no part of the state.
        self._kept: dict[str, Any] = {}

    @property
    def steps_per_epoch(self) -> int:
        return self.sampler.steps if self.sampler else 1

    @property
    def evaluated_model(self) -> nn.Module:
        """The model that made the latest evaluation, and so holds its coefficients."""
        return self._kept.get("host", self.model)

    def build(self, graph: Graph) -> None:
        """Make the model for a graph. A Trainer does this itself."""
        if not hasattr(self, "model"):
            defended = _defended(self.defense, graph)
            self.model = self.defense.wrap(
                self._recipe.build(defended.x.size(1), graph.num_classes), defended
            )
            self._sampling_seed = int(torch.randint(2**31, ()))
            if any(map(nn.parameter.is_lazy, self.model.parameters())):
                self.evaluate(graph)

    def setup(self, stage: str) -> None:
        self.build(self.trainer.datamodule.known_graph)  # type: ignore[attr-defined]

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
        if self.sampler is None:
            graph, nodes, labels = self._on_device(batch.graph)
            logits = self(graph).index_select(0, nodes)
            loss = F.cross_entropy(logits, labels)
        else:
            step = hash((self._sampling_seed, self.global_rank, self.global_step, batch_idx))
            subgraphs = _subgraphs(self.sampler, _defended(self.defense, batch.graph))
            part = subgraphs.draw(torch.Generator().manual_seed(step % 2**32))
            graph = part.graph.to(self.device)
            logits, labels = self(graph)[graph.train_mask], graph.y[graph.train_mask]
            weight = part.loss_weight.to(self.device)[graph.train_mask]
            loss = (F.cross_entropy(logits, labels, reduction="none") * weight).sum()
        if hasattr(self.model, "penalty"):
            loss = loss + self.model.penalty()  # type: ignore[operator]
        if self._trainer is not None and self.trainer.world_size > 1:
            # DDP wants a gradient for every parameter, and a one-layer model leaves β unused.
            loss = loss + 0 * sum(parameter.sum() for parameter in self.parameters())
        right = logits.detach().argmax(1).eq(labels).sum().item()
        self._record({"train/loss": loss.item(), "train/accuracy": right / max(labels.numel(), 1)})
        return loss

    def validation_step(self, batch: Batch, batch_idx: int = 0) -> None:
        # F1 is slow and selects nothing, so it waits until training is over.
        self.score("val", batch, with_f1=self.trainer.state.fn != "fit")

    def test_step(self, batch: Batch, batch_idx: int = 0) -> None:
        self.score("test", batch, with_f1=True)

    def predict_step(self, batch: Batch, batch_idx: int = 0) -> Tensor:
        """Class probabilities, [nodes, classes]."""
        return self.evaluate(batch.graph).softmax(1).cpu()[batch.nodes]

    def score(self, split: str, batch: Batch, with_f1: bool) -> None:
        """Every rank scores all the batch's nodes, once each, with the same weights."""
        logits = self.evaluate(batch.graph)
        logits, labels = logits.index_select(0, batch.nodes.to(logits.device)), batch.labels.to(logits.device)
        classes, count = logits.argmax(1), batch.graph.num_classes
        scores = {
            "loss": F.cross_entropy(logits, labels),
            "accuracy": multiclass_accuracy(classes, labels, count, "micro", validate_args=False),
        }
        if with_f1:
            scores["macro_f1"] = multiclass_f1_score(classes, labels, count, "macro", validate_args=False)
        self._record({f"{split}/{name}": value.item() for name, value in scores.items()})

    @torch.no_grad()
    def evaluate(self, graph: Graph) -> Tensor:
        """The logits of every node, in chunks if the graph is large. Put the module in eval mode first."""
        defended = _defended(self.defense, graph)
        if self.chunk_edges is None or defended.edge_index.size(1) <= self.chunk_edges:
            return self(self._on_device(graph)[0]).float()
        if self.device.type != "cpu":
            if "host" not in self._kept:
                self._kept["host"] = copy.deepcopy(self.model).cpu()
            self._kept["host"].eval().load_state_dict(self.model.state_dict())
        model = self.evaluated_model
        options = (
            {"chunking": Chunking(self.chunk_edges, self.device)}
            if isinstance(model, AcceleratedModel)
            else {}
        )
        return self._run(model, defended, **options).float()

    def _run(self, model: nn.Module, graph: Graph, **options: Any) -> Tensor:
        for name in ("edge_weight", "edge_attr", "node_vectors"):
            if (value := getattr(graph, name)) is not None:
                options[name] = value
        logits = model(graph.x.to(self.dtype), graph.edge_index, **options)
        if not isinstance(logits, Tensor) or logits.shape != (graph.num_nodes, graph.num_classes):
            raise LitGuardError(
                f"model.backbone: {self._recipe.kind.__name__} must return one tensor of shape "
                f"[{graph.num_nodes} nodes, {graph.num_classes} classes]. Mend its forward()."
            )
        return logits

    def _on_device(self, graph: Graph) -> tuple[Graph, Tensor, Tensor]:
        """The defended graph with its training nodes and their labels. Moved once, so the guard's caches hold."""
        if self._kept.get("source") != (graph, self.device):
            with torch.inference_mode(False):
                moved = _defended(self.defense, graph).to(self.device)
                nodes = moved.train_mask.nonzero().view(-1)
                self._kept |= {"source": (graph, self.device), "moved": (moved, nodes, moved.y[nodes])}
        return self._kept["moved"]

    def _record(self, scores: dict[str, float]) -> None:
        self.scores |= scores
        if self.logs_scores and self._trainer is not None:
            self.log_dict(scores, on_step=False, on_epoch=True, batch_size=1, sync_dist=True)


# The runs of an experiment follow one another on one graph, so one entry is enough.
@lru_cache(maxsize=1)
def _defended(defense: Defense, graph: Graph) -> Graph:
    # A fixed seed, so that a run is the same whether or not it was the first on its graph.
    with isolate_rng(), torch.inference_mode(False), torch.enable_grad():
        torch.manual_seed(0)
        return defense.prepare(graph)


@lru_cache(maxsize=1)
def _subgraphs(sampler: RandomWalkSampler, graph: Graph) -> Subgraphs:
    return Subgraphs(sampler, graph)
