"""AutoGuard: a committee of models, weighted on the validation nodes."""

from lit_guard.defenses.auto.defense import AutoGuard

__all__ = ["AutoGuard"]
