"""The cases of the benchmark, and the columns that they are shown in."""

from typing import Any, NamedTuple

#: What all cases share. The rest is the default protocol: a GCN, and the published split.
BASE: dict[str, Any] = {"data": "Cora", "runs": 3, "wandb.mode": "disabled"}


#: The share of the edges that an attack on them may flip.
RATE = 0.2
#: The case that `evaluate` measures on the clean case's models, and the graphs that its search tries.
EVASION, QUERIES = "white_box", 20


class Case(NamedTuple):
    """`data` holds keys of the config's data section. The quick form leaves out the cases that are not `quick`."""

    data: dict[str, Any]
    quick: bool = True


def _edges(attack: str, **options: Any) -> dict[str, Any]:
    return {"attack": attack, "attack.rate": RATE, **{f"attack.{key}": its for key, its in options.items()}}


CASES = {
    "clean": Case({"attack": None}),
    "mettack": Case(_edges("PublishedMettack")),
    "meta": Case(_edges("MetaPGD")),
    "adaptive": Case(_edges("AdaptivePRBCD")),
    # A defense that hides its gradient looks strong until it meets a graph that was made for another.
    "transfer": Case(_edges("MetaPGD", defense="GNNGuard"), quick=False),
    "plain_transfer": Case(_edges("MetaPGD", defense=None)),
    EVASION: Case({"attack": None}),
    "features": Case({"attack": "FeatureAttack"}),
    "injection": Case({"attack": "NodeInjection"}),
    "adaptive_injection": Case({"attack": "AdaptiveNodeInjection"}),
    "labels": Case({"attack": "LabelFlip"}),
    "meta_all_labels": Case(_edges("MetaPGD", knows_labels=True), quick=False),
}
POISONING = ("mettack", "meta", "adaptive", "transfer", "plain_transfer")
#: Each column shows the lowest of its cases. Their attackers know the training labels.
COLUMNS = {
    "Clean": ("clean",),
    "Mettack": ("mettack",),
    "Poisoning, worst": POISONING,
    "Evasion, worst": (EVASION,),
    "Features": ("features",),
    "Injection, worst": ("injection", "adaptive_injection"),
    "Labels": ("labels",),
}
#: These stay out of the worst of all.
COLUMNS_APART = {"Poisoning, all labels known": ("meta_all_labels",)}
