"""Attacks on a graph's edges, features and nodes, before training or after it."""

from lit_guard.attacks.adaptive import (
    AdaptiveGreedy,
    AdaptiveMettack,
    AdaptiveNettackDirect,
    AdaptiveNettackInfluence,
    AdaptivePRBCD,
)
from lit_guard.attacks.base import Attack, GlobalAttack, TargetedAttack, WhiteBoxAttack
from lit_guard.attacks.baselines import DICE, Random
from lit_guard.attacks.deeprobust_attacks import DeepRobustMetattack, DeepRobustNettack
from lit_guard.attacks.features import FeatureAttack
from lit_guard.attacks.injection import AdaptiveNodeInjection, NodeInjection
from lit_guard.attacks.many_targets import MultiTargetNettack
from lit_guard.attacks.mettack import Mettack
from lit_guard.attacks.nettack import NettackDirect, NettackInfluence
from lit_guard.attacks.prbcd import PRBCD
from lit_guard.attacks.white_box import WhiteBoxPRBCD
from lit_guard.scenario import Flips

__all__ = [
    "DICE",
    "PRBCD",
    "AdaptiveGreedy",
    "AdaptiveMettack",
    "AdaptiveNettackDirect",
    "AdaptiveNettackInfluence",
    "AdaptiveNodeInjection",
    "AdaptivePRBCD",
    "Attack",
    "DeepRobustMetattack",
    "DeepRobustNettack",
    "FeatureAttack",
    "Flips",
    "GlobalAttack",
    "Mettack",
    "MultiTargetNettack",
    "NettackDirect",
    "NettackInfluence",
    "NodeInjection",
    "Random",
    "TargetedAttack",
    "WhiteBoxAttack",
    "WhiteBoxPRBCD",
]
