"""`lit-guard predict`: each node's class and confidence from a checkpoint."""

from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import torch
from lightning import Fabric

from lit_guard.callbacks.checkpointing import read_checkpoint
from lit_guard.config.resolving import build, parse
from lit_guard.console import say
from lit_guard.errors import LitGuardError
from lit_guard.experiment.training import quiet_lightning, trainer_errors
from lit_guard.files import write_csv
from lit_guard.graph import UNLABELLED, Graph

_USAGE = """usage: lit-guard predict CHECKPOINT --out=FILE.csv [--key=value ...]

Writes id, class and confidence for every node, from the best epoch's weights.
The graph is the one trained on. Any option of `lit-guard train` changes that: --data.path=DIR
names another graph with the same features, and --model.chunk_edges=N bounds the device's memory."""


def run(arguments: list[str]) -> None:
    if not arguments or {"-h", "--help"} & set(arguments):
        print(_USAGE)
        return
    path, options = _split_off_checkpoint(arguments)
    checkpoint = read_checkpoint(path)
    about = checkpoint["lit_guard"]
    trained = {key: about["config"][key] for key in ("data", "model")}
    if any(option.partition("=")[0] in ("--data", "--data.path") for option in options):
        # Another graph: it is not to be poisoned, and the old one's files are not its own.
        arguments_before = trained["data"].get("init_args", {})
        kept = {key: value for key, value in arguments_before.items() if not _is_about_old_graph(key)}
        trained["data"] = trained["data"] | {"init_args": kept}
    config = parse("predict", _USAGE, options, base=trained)
    if not config["out"]:
        raise LitGuardError("predict needs a file to write: add --out=FILE.csv.")
    out = Path(config["out"]).expanduser()
    if out.exists():
        raise LitGuardError(f"{out}: exists already, and is never overwritten. Choose another --out.")

    experiment = build(config)
    graph = _graph_to_classify(experiment.data, about, path)
    module = experiment.make_module()
    module.build(graph)
    try:
        module.load_state_dict(checkpoint["state_dict"])
    except RuntimeError:
        raise LitGuardError(
            f"{path}: its weights do not fit this model. Leave the --model options out."
        ) from None
    with quiet_lightning(), trainer_errors():
        fabric = Fabric(
            **{key: experiment.trainer_options[key] for key in ("accelerator", "precision")}, devices=1
        )
    with fabric.autocast():
        chances = module.to(fabric.device).eval().evaluate(graph).softmax(1)
    rows = (
        [graph.node_id(node), graph.class_names[predicted], round(confidence, 6)]
        for node, (confidence, predicted) in enumerate(
            zip(*(part.tolist() for part in chances.max(1)), strict=True)
        )
    )
    write_csv(out, ["id", "class", "confidence"], rows)
    say(f"Predictions for {graph.num_nodes:,} nodes: {out}")


def _is_about_old_graph(key: str) -> bool:
    return key in ("attack", "split") or key.endswith("_file")


def _split_off_checkpoint(arguments: list[str]) -> tuple[Path, list[str]]:
    """The checkpoint is the first argument that is neither an option nor an option's value."""
    for index, (before, argument) in enumerate(pairwise(["", *arguments])):
        if not argument.startswith("-") and ("=" in before or not before.startswith("-")):
            return Path(argument).expanduser(), arguments[:index] + arguments[index + 1 :]
    raise LitGuardError("predict needs a checkpoint, such as DIR/checkpoints/seed0.ckpt.")


def _graph_to_classify(data: Any, about: dict[str, Any], path: Path) -> Graph:
    """The datamodule's graph, with any labels that it has numbered as the checkpoint's classes."""
    data.needs_labels = False
    task, target = about["job"]["task"], about["job"]["target"]
    if data.select(task if task in data.tasks() else None, target).graph.fingerprint() != about["graph"]:
        say("This is not the graph that the checkpoint was trained on; its features must mean the same.")
    graph, classes = data.known_graph, tuple(about["classes"])
    if graph.x.size(1) != about["features"]:
        raise LitGuardError(
            f"{path}: was trained on {about['features']} features, but this graph has {graph.x.size(1)}. "
            "Give a graph with the same features."
        )
    numbers = {name: number for number, name in enumerate(classes)}
    y = torch.tensor([*(numbers.get(name, UNLABELLED) for name in graph.class_names), UNLABELLED])[graph.y]
    masks = {name: getattr(graph, name) & (y != UNLABELLED) for name in ("train_mask", "val_mask")}
    return replace(graph, y=y, class_names=classes, **masks)
