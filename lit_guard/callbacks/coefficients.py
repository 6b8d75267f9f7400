"""Logs what the guard does to the edges, and how well that finds the forged ones."""

from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.pytorch.loggers import WandbLogger
from torch import Tensor

from lit_guard._utils.ranking import roc_auc
from lit_guard.backbones.typed import Typed
from lit_guard.callbacks.best_epoch import was_validated
from lit_guard.callbacks.history import History, Row
from lit_guard.errors import require_range
from lit_guard.gnnguard import GuardedModel

BINS = 40
_BIN_EDGES = [index / BINS for index in range(BINS + 1)]


class CoefficientLogger(Callback):
    """Logs β and, for each layer, the histogram of ω and the share of edges pruned.

    Where the datamodule knows the forged edges, it logs them apart from the real ones, with the precision
    and recall of pruning and the ROC AUC of a low ω. It logs every `every_n_epochs` and after testing.

    Args:
        every_n_epochs: The epochs between two logs.

    Example:
        >>> from lightning import Trainer
        >>> trainer = Trainer(callbacks=[CoefficientLogger(every_n_epochs=10)])
    """

    def __init__(self, every_n_epochs: int = 25) -> None:
        require_range("every_n_epochs", every_n_epochs, 1)
        self.every_n_epochs = every_n_epochs
        self.latest: Row = {}
        self._forged: tuple[Tensor, Tensor] | None = None

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        if (trainer.current_epoch + 1) % self.every_n_epochs == 0 and was_validated(trainer, pl_module):
            self._log(trainer, pl_module)

    def on_test_end(self, trainer: Trainer, pl_module: Any) -> None:
        self._log(trainer, pl_module)

    def _log(self, trainer: Any, module: Any) -> None:
        model = next((m for m in module.evaluated_model.modules() if isinstance(m, GuardedModel)), None)
        if model is None or not trainer.is_global_zero:
            return
        self.latest = {"guard/beta": model.beta}
        layers = model.coefficients
        if isinstance(model.backbone, Typed):
            layers = model.backbone.merge_relations(layers)
        for number, layer in enumerate(layers, start=1):
            proper = layer.edge_index[0] != layer.edge_index[1]
            forged = self._forged_among(trainer, layer.edge_index)[proper.cpu()]
            described = _describe(layer.edges[proper].cpu().float(), forged)
            self.latest |= {f"guard/layer{number}/{name}": value for name, value in described.items()}
        row = self.latest | {"epoch": trainer.current_epoch}
        for logger in trainer.loggers:
            convert = for_wandb if isinstance(logger, WandbLogger) else numbers_of
            logger.log_metrics(row if isinstance(logger, History) else convert(row), trainer.global_step)

    def _forged_among(self, trainer: Any, edge_index: Tensor) -> Tensor:
        if self._forged is None or self._forged[0] is not edge_index:
            data = trainer.datamodule
            scenario = getattr(data, "scenario" if trainer.testing else "training_scenario", None)
            forged = torch.zeros(edge_index.size(1), dtype=torch.bool)
            if scenario is not None and scenario.graph is not scenario.clean:
                forged = scenario.forged(edge_index.cpu())
            self._forged = edge_index, forged
        return self._forged[1]


def _describe(omega: Tensor, forged: Tensor) -> Row:
    pruned = omega == 0
    row: Row = {"coefficients": _histogram(omega), "pruned": _share(pruned)}
    if forged.any() and not forged.all():
        row |= {
            "real": _histogram(omega[~forged]),
            "forged": _histogram(omega[forged]),
            "real_pruned": _share(pruned[~forged]),
            "precision": _share(forged[pruned]),
            "recall": _share(pruned[forged]),
            "roc_auc": roc_auc(-omega.clamp(0, 1), forged),
        }
    return row


def _share(mask: Tensor) -> float:
    return int(mask.sum()) / max(mask.numel(), 1)


def _histogram(omega: Tensor) -> list[int]:
    return torch.bincount((omega * BINS).long().clamp(0, BINS - 1), minlength=BINS).tolist()


def numbers_of(row: Row) -> Row:
    return {name: value for name, value in row.items() if not isinstance(value, list)}


def histograms_of(row: Row) -> Row:
    return {name: value for name, value in row.items() if isinstance(value, list)}


def for_wandb(row: Row) -> Row:
    import wandb

    return row | {
        name: wandb.Histogram(np_histogram=(counts, _BIN_EDGES))
        for name, counts in histograms_of(row).items()
    }
