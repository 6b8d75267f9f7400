"""Attacks that know the defense."""

from lit_guard.attacks.adaptive.greedy import AdaptiveGreedy
from lit_guard.attacks.adaptive.meta_pgd import MetaPGD
from lit_guard.attacks.adaptive.prbcd import AdaptivePRBCD
from lit_guard.attacks.adaptive.restricted import (
    AdaptiveMettack,
    AdaptiveNettackDirect,
    AdaptiveNettackInfluence,
)

__all__ = [
    "AdaptiveGreedy",
    "AdaptiveMettack",
    "AdaptiveNettackDirect",
    "AdaptiveNettackInfluence",
    "AdaptivePRBCD",
    "MetaPGD",
]
