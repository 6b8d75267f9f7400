"""Attacks that add fake nodes."""

from lit_guard.attacks.injection.node_injection import AdaptiveNodeInjection, NodeInjection

__all__ = ["AdaptiveNodeInjection", "NodeInjection"]
