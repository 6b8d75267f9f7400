"""Defenses, as a config names them."""

from lit_guard.defenses.base import Defense
from lit_guard.defenses.gnnguard import GNNGuard

__all__ = ["Defense", "GNNGuard"]
