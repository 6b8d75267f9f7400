"""Options for a run that takes a fraction of a second."""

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
    from lit_guard.config.layers import merge_layers
    from lit_guard.config.resolving import resolve

    return resolve(merge_layers(layers_of(options)))
