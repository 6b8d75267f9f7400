"""Attacks on the nodes' features."""

from lit_guard.attacks.features.feature_attack import FeatureAttack

__all__ = ["FeatureAttack"]
