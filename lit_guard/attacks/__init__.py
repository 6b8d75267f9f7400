"""Attacks that poison a graph's edges before training."""

from lit_guard.attacks.base import Attack, GlobalAttack, TargetedAttack
from lit_guard.attacks.baselines import DICE, Random

__all__ = ["DICE", "Attack", "GlobalAttack", "Random", "TargetedAttack"]
