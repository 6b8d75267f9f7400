"""The cases of the benchmark, and the columns that they are shown in."""

from typing import Any, NamedTuple

#: What all cases share. The rest is the default protocol: a GCN, and the published split.
BASE: dict[str, Any] = {"data": "Cora", "runs": 3, "wandb.mode": "disabled"}


class Case(NamedTuple):
    """`data` holds keys of the config's data section. The quick form leaves out the cases that are not `quick`."""

    data: dict[str, Any]
    quick: bool = True


def _edges(attack: str, **more: Any) -> dict[str, Any]:
    return {"attack": attack, "attack.rate": 0.2, **more}


CASES = {
    "clean": Case({"attack": None}),
    "mettack": Case(_edges("PublishedMettack")),
    "adaptive": Case(_edges("AdaptivePRBCD")),
    # A defense that hides its gradient looks strong until it meets a graph that was made for another.
    "transfer": Case(_edges("AdaptivePRBCD", **{"attack.defense": "GNNGuard"}), quick=False),
    "plain_transfer": Case(_edges("AdaptivePRBCD", **{"attack.defense": None}), quick=False),
    "evasion": Case(_edges("AdaptivePRBCD", attack_time="evasion", **{"attack.defense": None}), quick=False),
    "white_box": Case(_edges("WhiteBoxPRBCD", attack_time="evasion")),
    "features": Case({"attack": "FeatureAttack"}),
    "injection": Case({"attack": "NodeInjection"}),
    "adaptive_injection": Case({"attack": "AdaptiveNodeInjection"}),
}
#: Each column shows the lowest of its cases.
COLUMNS = {
    "Clean": ("clean",),
    "Mettack": ("mettack",),
    "Poisoning, worst": ("mettack", "adaptive", "transfer", "plain_transfer"),
    "Evasion, worst": ("evasion", "white_box"),
    "Features": ("features",),
    "Injection, worst": ("injection", "adaptive_injection"),
}
