"""Callbacks that work in any Lightning Trainer with any task."""

from lit_guard.callbacks.best_epoch import BestEpoch
from lit_guard.callbacks.coefficients import CoefficientLogger

__all__ = ["BestEpoch", "CoefficientLogger"]
