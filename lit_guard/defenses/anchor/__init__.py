"""EdgeFree, and AnchorGuard, which moves its prediction by bounded votes along the edges."""

from lit_guard.defenses.anchor.defenses import AnchorGuard, EdgeFree

__all__ = ["AnchorGuard", "EdgeFree"]
