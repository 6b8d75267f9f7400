"""Options for a run that takes a fraction of a second."""

import pytest

QUICK = [
    *(
        "--data=Synthetic",
        "--data.nodes=200",
        "--data.features=200",
        "--data.attack=DICE",
        "--data.attack.rate=0.3",
    ),
    *("--runs=1", "--trainer.max_epochs=8", "--trainer.min_epochs=0"),
]


def resolved(*options):
    """The config that `lit-guard train` makes of these options."""
    from lit_guard.cli.options import layers_of
    from lit_guard.config.layers import combined
    from lit_guard.config.resolving import resolve

    return resolve(combined(layers_of(options)))


def up_to_rounding(targets):
    """A result's targets, to compare runs of which one trained them in a batch and one alone."""
    return [
        target | {key: pytest.approx(target[key], abs=1e-5) for key in ("margin_before", "margin_after")}
        for target in targets
    ]
