"""Attacks that poison a graph's edges before training."""

from lit_guard.attacks.adaptive import (
    AdaptiveGreedy,
    AdaptiveMettack,
    AdaptiveNettackDirect,
    AdaptiveNettackInfluence,
    AdaptivePRBCD,
)
from lit_guard.attacks.base import Attack, GlobalAttack, TargetedAttack
from lit_guard.attacks.baselines import DICE, Random
from lit_guard.attacks.deeprobust_attacks import DeepRobustMetattack, DeepRobustNettack
from lit_guard.attacks.mettack import Mettack
from lit_guard.attacks.nettack import NettackDirect, NettackInfluence
from lit_guard.attacks.prbcd import PRBCD
from lit_guard.scenario import Flips

__all__ = [
    "DICE",
    "PRBCD",
    "AdaptiveGreedy",
    "AdaptiveMettack",
    "AdaptiveNettackDirect",
    "AdaptiveNettackInfluence",
    "AdaptivePRBCD",
    "Attack",
    "DeepRobustMetattack",
    "DeepRobustNettack",
    "Flips",
    "GlobalAttack",
    "Mettack",
    "NettackDirect",
    "NettackInfluence",
    "Random",
    "TargetedAttack",
]
