"""Writes a release's `files/` and `interface.json`. Run it with that release's code, and its commit as the argument:

git worktree add /tmp/release 68adaa9 && PYTHONPATH=/tmp/release python tests/release/write_files.py 68adaa9
"""

import inspect
import json
import os
import shutil
import sys
from contextlib import chdir, redirect_stdout
from importlib import import_module
from pathlib import Path

import numpy as np
from lightning import Callback

HERE = Path(__file__).resolve().parent
PACKAGES = ["lit_guard", "datamodules"] + [
    f"lit_guard.{name}" for name in ("attacks", "backbones", "callbacks", "cli", "defenses", "gnnguard")
]
SMALL = ["--data=Synthetic", "--data.nodes=90", "--data.features=40", "--data.classes=3"]
BRIEF = ["--runs=1", "--trainer.max_epochs=25", "--trainer.min_epochs=25", "--model.hidden_channels=8"]
MODELS = {
    **{
        name: [f"--model.backbone={name}"]
        for name in ("GCN", "GAT", "GIN", "JKNet", "GraphSAGE", "GraphSAINT")
    },
    **{name: [f"--model.defense={name}"] for name in ("Jaccard", "SVD", "RobustGCN", "RepairGuard")},
    **{
        name: [f"--model.defense={name}"]
        for name in ("AnchorGuard", "EdgeFree", "SoftMedian", "GRAND", "RUNG")
    },
    "certified": ["--model.defense=AnchorGuard", "--model.defense.certified=true"],
    "evasion": ["--data.attack=WhiteBoxPRBCD", "--data.attack_time=evasion"],
    "MLP": ["--model.backbone=MLP"],
    "undefended": ["--model.defense=null"],
}
SWEEP = """format: 1
runs: 2
trainer: {max_epochs: 6, min_epochs: 6}
model: {hidden_channels: 4}
data: {class_path: Synthetic, init_args: {nodes: 90, features: 40, classes: 3}}
grid:
  attacks: [null, DICE]
  defenses: [null, GNNGuard]
"""


def run(*arguments):
    from lit_guard.cli import main

    assert main([str(argument) for argument in arguments]) == 0


def write_tables():
    rng = np.random.default_rng(0)
    label = np.arange(90) % 3
    ends = [
        (u, v)
        for u in range(90)
        for v in range(u)
        if rng.random() < (0.15 if label[u] == label[v] else 0.005)
    ]
    edges = "source,target\n" + "".join(f"n{u},n{v}\n" for u, v in ends)
    unscaled = "id,label,balance,opened,score\n" + "".join(
        f"n{node},{'abc'[its]},{rng.lognormal(4 + its):.2f},{1000 + rng.integers(400)},{its + rng.random():.3f}\n"
        for node, its in enumerate(label)
    )
    featureless = "id,label\n" + "".join(f"n{node},{'abc'[its]}\n" for node, its in enumerate(label))
    mixed = "id,label,country,joined,balance\n" + "".join(
        f"n{node},{'abc'[its]},{['DE', 'FR', 'PL'][(its + (node % 7 == 0)) % 3]},"
        f"202{its}-0{1 + node % 9}-1{node % 10},{rng.lognormal(4 + its):.2f}\n"
        for node, its in enumerate(label)
    )
    for name, nodes in (("unscaled", unscaled), ("featureless", featureless), ("mixed", mixed)):
        Path("graphs", name).mkdir(parents=True)
        Path("graphs", name, "nodes.csv").write_text(nodes)
        Path("graphs", name, "edges.csv").write_text(edges)


def write_checkpoints():
    cases = {name: [*SMALL, "--data.attack=DICE", *options] for name, options in MODELS.items()}
    cases |= {
        name: ["--data=GraphFiles", f"--data.path=graphs/{name}"]
        for name in ("unscaled", "featureless", "mixed")
    }
    Path("checkpoints").mkdir()
    for name, options in cases.items():
        run("train", *options, *BRIEF, f"--out=runs/{name}")
        shutil.copy(f"runs/{name}/checkpoints/seed0.ckpt", f"checkpoints/{name}.ckpt")
        clean = ["--data.attack=null"] * (name == "evasion")
        run("predict", f"checkpoints/{name}.ckpt", *clean, f"--out=checkpoints/{name}.csv")
    Path("result").mkdir()
    shutil.copy("runs/GCN/result.json", "result")
    shutil.rmtree("runs")


def write_checkpoint_of_a_users_trainer():
    from lightning import Trainer

    from datamodules import Synthetic
    from lit_guard import NodeClassifier

    trainer = Trainer(max_epochs=25, logger=False, enable_checkpointing=False, enable_progress_bar=False)
    trainer.fit(NodeClassifier(hidden_channels=8), datamodule=Synthetic(nodes=90, features=40, classes=3))
    trainer.save_checkpoint("checkpoints/own_trainer.ckpt")
    run("predict", "checkpoints/own_trainer.ckpt", "--out=checkpoints/own_trainer.csv")


def write_attacks():
    """Also the cache's flips, with and without features."""
    os.environ["LIT_GUARD_CACHE"] = "cache"
    run("attack", *SMALL, "--data.attack=DICE", "--out=poisoned")
    run("attack", *SMALL, "--data.attack=NodeInjection", "--out=injected")
    shutil.move("cache/flips", "flips")
    run("attack", "--data.path=graphs/featureless", "--data.attack=DICE", "--out=poisoned_featureless")


def write_ledger():
    run("train", *SMALL, *BRIEF, "--wandb.mode=offline", "--out=runs/tracked")
    Path("ledger/wandb").mkdir(parents=True)
    shutil.copy("runs/tracked/wandb/lit-guard.json", "ledger/wandb")
    shutil.rmtree("runs")


def write_sweeps():
    """The second sweep is stopped in the third epoch of its third cell's second run."""
    from lit_guard.experiment import trainers

    Path("sweep.yaml").write_text(SWEEP)
    run("sweep", "--config=sweep.yaml", "--workers=0", "--out=finished_sweep")

    class Stopper(Callback):
        epochs = 0

        def __init__(self, _):
            pass

        def on_train_epoch_start(self, *_):
            Stopper.epochs += 1
            if Stopper.epochs == 5 * 6 + 3:
                os.kill(os.getpid(), 2)

    trainers.EpochProgress = Stopper
    assert (
        import_module("lit_guard.cli").main(["sweep", "-c", "sweep.yaml", "--workers=0", "--out=half_sweep"])
        == 130
    )
    for path in [*Path().rglob("*.lock"), *Path().rglob("*.png")]:
        path.unlink()
    for path in Path().glob("*_sweep/cells/*/checkpoints/*.ckpt"):
        if (path.parent.parent / "jobs" / f"{path.stem}.json").exists():
            path.unlink()


def signature_of(function):
    """Each parameter's name, kind and default. A default that is no plain value stands as its class."""
    return [
        [its.name, its.kind.name, _plain(its.default)]
        for its in inspect.signature(function).parameters.values()
    ]


def _plain(value):
    if value is inspect.Parameter.empty:
        return "required"
    return repr(value) if isinstance(value, str | int | float | tuple | None) else type(value).__name__


def _members(kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith(("lit_guard", "datamodules"))]
    names = {name for base in ours for name in [*vars(base), *vars(base).get("__annotations__", ())]}
    foreign = {name for base in kind.__mro__ if base not in ours for name in vars(base)}
    return {
        name: signature_of(member) if inspect.isfunction(member := getattr(kind, name, None)) else None
        for name in sorted(names - foreign)
        if not name.startswith("_")
    }


def interface():
    from lit_guard.config import merging, resolving
    from lit_guard.experiment.results import flat_config

    names = {}
    for package in map(import_module, PACKAGES):
        for name in package.__all__:
            value = getattr(package, name)
            entry = names[f"{package.__name__}.{name}"] = {}
            if name != "LitGuardError":
                entry["signature"] = signature_of(value)
            if inspect.isclass(value):
                entry["members"] = _members(value)
            if package.__name__.endswith(("datamodules", "attacks", "defenses")):
                entry["keys"] = merging.arguments_of(value)
    flags = {
        command: [
            flag
            for action in import_module(f"lit_guard.cli.{command}").FLAGS._actions
            for flag in action.option_strings
        ]
        for command in ("attack", "audit", "benchmark", "explain", "predict", "report", "sweep", "train")
    }
    defaults = flat_config(resolving.resolve({}))
    ours = {
        key: value for key, value in defaults.items() if not key.startswith("trainer.") or "epochs" in key
    }
    return {"names": names, "flags": flags, "defaults": ours}


if __name__ == "__main__":
    os.environ["WANDB_MODE"] = "disabled"
    work = Path("/tmp/lit-guard-release")  # stored configs hold absolute paths
    work.mkdir()
    os.environ["LIT_GUARD_CACHE"] = str(work / "earlier-cache")
    with chdir(work):
        write_tables()
        write_checkpoints()
        write_checkpoint_of_a_users_trainer()
        write_attacks()
        write_ledger()
        shutil.copy(import_module("lit_guard.benchmarking.benchmark").MEASUREMENTS, "measurements.json")
        with Path("printed_config.yaml").open("w") as file, redirect_stdout(file):
            try:
                run("train", "--config=gin_mettack.yaml", "--print_config")
            except SystemExit:
                file.flush()
        write_sweeps()
        for cache in Path().glob("*cache"):
            shutil.rmtree(cache)
    (folder := HERE / sys.argv[1]).mkdir()
    shutil.move(work, folder / "files")
    sections = interface()
    lines = [f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in sections.pop("names").items()]
    body = ",\n".join(lines)
    (folder / "interface.json").write_text(f'{{"names": {{\n{body}\n}},\n{json.dumps(sections)[1:]}\n')
