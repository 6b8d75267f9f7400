"""Attacks that know the defense."""

from lit_guard.attacks.adaptive.prbcd import AdaptivePRBCD
from lit_guard.attacks.adaptive.restricted import (
    AdaptiveMettack,
    AdaptiveNettackDirect,
    AdaptiveNettackInfluence,
)

__all__ = ["AdaptiveMettack", "AdaptiveNettackDirect", "AdaptiveNettackInfluence", "AdaptivePRBCD"]
