"""Attacks that poison a graph's edges before training."""

from lit_guard.attacks.base import Attack, GlobalAttack, TargetedAttack

__all__ = ["Attack", "GlobalAttack", "TargetedAttack"]
