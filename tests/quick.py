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
