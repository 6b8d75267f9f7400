"""Attacks on a graph's edges, features and nodes, before training or after it."""

from lit_guard.attacks.adaptive import (
    AdaptiveGreedy,
    AdaptiveMettack,
    AdaptiveNettackDirect,
    AdaptiveNettackInfluence,
    AdaptivePRBCD,
    MetaPGD,
)
from lit_guard.attacks.base import GlobalAttack, TargetedAttack, WhiteBoxAttack
from lit_guard.attacks.deeprobust.adapters import DeepRobustMetattack, DeepRobustNettack
from lit_guard.attacks.evasion.evolutionary import Evolutionary
from lit_guard.attacks.evasion.white_box import WhiteBoxPRBCD
from lit_guard.attacks.features.feature_attack import FeatureAttack
from lit_guard.attacks.injection.node_injection import AdaptiveNodeInjection, NodeInjection
from lit_guard.attacks.labels.label_flip import LabelFlip
from lit_guard.attacks.structure.baselines import DICE, Random
from lit_guard.attacks.structure.mettack import Mettack
from lit_guard.attacks.targeted.many_targets import MultiTargetNettack
from lit_guard.attacks.targeted.nettack import NettackDirect, NettackInfluence
from lit_guard.attacks.transfer.prbcd import PRBCD
from lit_guard.data.scenario import Flips
from lit_guard.data.threat import Attack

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
    "Evolutionary",
    "FeatureAttack",
    "Flips",
    "GlobalAttack",
    "LabelFlip",
    "MetaPGD",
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
