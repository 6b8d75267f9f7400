"""RepairGuard, and the edge scores that it shares with the audit."""

from lit_guard.defenses.repair.defense import RepairGuard

__all__ = ["RepairGuard"]
