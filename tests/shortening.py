"""Runs a command of the manual briefly: one run of three epochs, with few flips, on a small generated graph."""

import json
from importlib import import_module
from pathlib import Path

import pandas as pd

from datamodules import Synthetic
from examples.fake_accounts import write_accounts
from lit_guard._utils.building import arguments_of, class_of
from lit_guard.cli import main, sweep
from lit_guard.cli.options import layers_of
from lit_guard.config.layers import merge_layers
from lit_guard.config.yaml_files import read_config
from lit_guard.sweeps.planning import expand_grid
from tests.tasks.molecules import rings_and_stars, write_tu

GRAPH = {"nodes": 100, "features": 60, "classes": 3}
BUDGETS = {"rate": 0.05, "num_targets": 2, "epochs": 2, "attempts": 1, "queries": 2, "block_size": 500}
STAND_INS = {"PublishedMettack": "Mettack", "PublishedNettack": "MultiTargetNettack"}


def write_users_files():
    """Write the files that the manual takes its reader to have, in the current folder."""
    graph = Synthetic(**GRAPH).clean()
    edges = pd.DataFrame(graph.edge_index.T.numpy(), columns=["source", "target"])
    nodes = pd.DataFrame(graph.x.numpy()).add_prefix("word").assign(label=graph.y.numpy())
    Path("my_graph").mkdir()
    nodes.to_csv("my_graph/nodes.csv", index_label="id")
    edges.to_csv("my_graph/edges.csv", index=False)
    Path("FOLDER").symlink_to("my_graph")
    edges.to_csv("edges.csv", index=False)
    edges.head().to_csv("candidates.csv", index=False)
    write_tu(rings_and_stars(), Path("molecules"))
    write_accounts(Path("accounts"))


def _shorter(config):
    """Return the options that shorten a config. A user's files, and the model, stay as they are."""
    options = ["--runs=1", "--trainer.max_epochs=3", "--trainer.min_epochs=0"]
    data = config.get("data", {}).get("init_args", {})
    if config.get("model", {}).get("class_path") == "GraphClassifier":
        options += ["--data=GraphFiles", "--data.path=molecules", "--data.folds=3"]
    elif "path" not in data:
        options += ["--data=Synthetic", *(f"--data.{key}={value}" for key, value in GRAPH.items())]
    if attack := data.get("attack"):
        name = STAND_INS.get(attack["class_path"], attack["class_path"])
        taken = arguments_of(class_of("data.attack", {"class_path": name}))
        options += [f"--data.attack={name}"]
        options += [f"--data.attack.{key}={value}" for key, value in BUDGETS.items() if key in taken]
    return options


def _last_cell(arguments):
    """Return the arguments of a sweep of the given one's last cell alone."""
    flags, rest = sweep.FLAGS.parse_known_args(arguments)
    name = flags.config[0]
    cell = merge_layers(layers_of(rest), expand_grid(read_config(name), name, "manual")[-1])
    cell = merge_layers(layers_of(_shorter(cell)), cell)
    file = Path("shortened", Path(name).name)
    file.parent.mkdir(exist_ok=True)
    file.write_text(json.dumps(cell | {"grid": {"runs": [1]}}), "utf-8")
    return [f"--config={file}", "--workers=0", *([f"--out={flags.out}"] if flags.out else [])]


def run_shortened(command, *arguments):
    """Run `lit-guard COMMAND`, and check that it wrote its `--out`."""
    if command == "sweep":
        arguments = _last_cell(arguments)
    elif command == "evaluate":
        arguments = [*arguments, "--rate=0.1", "--queries=2"]
    elif command in ("train", "attack", "audit", "explain"):
        _, keys = import_module(f"lit_guard.cli.{command}").FLAGS.parse_known_args(arguments)
        arguments = [*arguments, *_shorter(merge_layers(layers_of(keys)))]
    assert main([command, *arguments]) == 0, (command, arguments)
    outs = [word.removeprefix("--out=") for word in arguments if word.startswith("--out=")]
    assert all(Path(out).exists() for out in outs)
