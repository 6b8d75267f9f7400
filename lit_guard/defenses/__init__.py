"""Defenses, as a config names them."""

from lit_guard.defenses.adversarial import AdversarialTraining
from lit_guard.defenses.anchor import AnchorGuard, EdgeFree
from lit_guard.defenses.auto import AutoGuard
from lit_guard.defenses.base import Defense
from lit_guard.defenses.gnnguard import GNNGuard
from lit_guard.defenses.grand import GRAND
from lit_guard.defenses.jaccard import Jaccard
from lit_guard.defenses.repair import RepairGuard
from lit_guard.defenses.robust_gcn import RobustGCN
from lit_guard.defenses.rung import RUNG
from lit_guard.defenses.soft_median import SoftMedian
from lit_guard.defenses.svd import SVD
from lit_guard.defenses.training_step import TrainingStep as TrainingStep

__all__ = [
    "GRAND",
    "RUNG",
    "SVD",
    "AdversarialTraining",
    "AnchorGuard",
    "AutoGuard",
    "Defense",
    "EdgeFree",
    "GNNGuard",
    "Jaccard",
    "RepairGuard",
    "RobustGCN",
    "SoftMedian",
]
