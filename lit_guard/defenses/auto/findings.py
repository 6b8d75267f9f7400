"""What AutoGuard's weights suggest about the graph, in sentences."""

from lit_guard.defenses.auto.members import BACKBONE, EDGES, FEATURES, GUARDED, SOFT_VOTES, TREES, VOTES
from lit_guard.defenses.auto.mixing import Mix
from lit_guard.defenses.auto.scoring import temperature

#: Gaps in the validation score, in units of the mix's temperature, that are slight and that are clear.
_SLIGHT, _CLEAR = 0.5, 4.0


def describe_shift(mix: Mix) -> list[str]:
    """Return what the label-free test found."""
    if mix.shift.apart:
        return [
            "The unlabelled nodes lie apart from the labelled ones, as under a split by time or region. The "
            "validation scores may be too high, and an attack that spares the validation nodes would not show."
        ]
    if mix.shift.features and mix.shift.edges:
        return [
            "Both the features and the edges of unlabelled nodes differ from the labelled ones', as under a split "
            "by time or region. The weights go by the validation scores alone, which may be too high."
        ]
    if mix.shift.features:
        return [
            "The features of unlabelled nodes differ from the labelled ones': they may be forged, or have drifted."
        ]
    if mix.shift.edges:
        return [
            "The edges of unlabelled nodes contradict their features more often than the labelled ones' do: "
            "they may be forged, or have drifted."
        ]
    return []


def describe_scores(mix: Mix) -> list[str]:
    """Return what the members' validation scores suggest."""
    scores = dict(zip(mix.names, mix.scores.values.tolist(), strict=True))
    unit, best = temperature(mix.scores.size), max(scores.values())

    def beats_backbone(*names: str) -> bool:
        return any(scores.get(name, 0) > scores.get(BACKBONE, 1) + _CLEAR * unit for name in names)

    if scores.get(FEATURES, -1) >= best - _SLIGHT * unit:
        return ["The edges do not help: they say little of the classes, or are poisoned."]
    if (
        scores.get(EDGES, -1) >= best - _SLIGHT * unit
        and scores.get(FEATURES, 1) < best - 2 * _CLEAR * unit
        and beats_backbone(EDGES)
    ):
        return ["The features do not help: they say little of the classes, or are forged."]
    if beats_backbone(TREES) and scores[TREES] == best:
        return ["Boosted trees do clearly better than the backbone, as they often do on tables."]
    if beats_backbone(GUARDED, VOTES, SOFT_VOTES):
        return [
            "Members that trust the edges less beat the backbone: the features say more, or edges are forged."
        ]
    return []
