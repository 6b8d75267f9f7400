"""Callbacks that work in any Lightning Trainer with a `NodeClassifier`."""

from lit_guard.callbacks.best_epoch import BestEpoch
from lit_guard.callbacks.coefficients import CoefficientLogger

__all__ = ["BestEpoch", "CoefficientLogger"]
