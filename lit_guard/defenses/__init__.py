"""Defenses, as a config names them."""

from lit_guard.defenses.anchor import AnchorGuard, EdgeFree
from lit_guard.defenses.base import Defense
from lit_guard.defenses.gnnguard import GNNGuard
from lit_guard.defenses.jaccard import Jaccard
from lit_guard.defenses.repair import RepairGuard
from lit_guard.defenses.robust_gcn import RobustGCN
from lit_guard.defenses.svd import SVD

__all__ = ["SVD", "AnchorGuard", "Defense", "EdgeFree", "GNNGuard", "Jaccard", "RepairGuard", "RobustGCN"]
