"""`lit-guard predict`: each node's class and confidence from a checkpoint."""

from pathlib import Path
from typing import Any

from lightning import Trainer

from lit_guard.callbacks.checkpointing import read_checkpoint
from lit_guard.cli.config import build, parse
from lit_guard.console import say
from lit_guard.errors import LitGuardError
from lit_guard.experiment.training import quiet_lightning, trainer_errors
from lit_guard.files import write_csv

_USAGE = """usage: lit-guard predict CHECKPOINT --out=FILE.csv [--key=value ...]

Writes id, class and confidence for every node, from the best epoch's weights.
The graph is the one trained on. Any option of `lit-guard train` changes that: --data.path=DIR
names another graph with the same features, and --model.chunk_edges=N bounds the device's memory."""


def run(arguments: list[str]) -> None:
    if not arguments or {"-h", "--help"} & set(arguments):
        print(_USAGE)
        return
    # The checkpoint is the one argument that is neither an option nor an option's value.
    bare = [
        index
        for index, argument in enumerate(arguments)
        if not argument.startswith("-")
        and (index == 0 or "=" in arguments[index - 1] or arguments[index - 1][0] != "-")
    ]
    if not bare:
        raise LitGuardError("predict needs a checkpoint, such as DIR/checkpoints/seed0.ckpt.")
    path = Path(arguments[bare[0]])
    checkpoint = read_checkpoint(path)
    about = checkpoint["lit_guard"]
    trained = {key: about["config"][key] for key in ("data", "model")}
    config = parse("predict", _USAGE, arguments[: bare[0]] + arguments[bare[0] + 1 :], base=trained)
    if not config["out"]:
        raise LitGuardError("predict needs a file to write: add --out=FILE.csv.")
    out = Path(config["out"]).expanduser()
    if out.exists():
        raise LitGuardError(f"{out}: exists already, and is never overwritten. Choose another --out.")

    experiment = build(config)
    data: Any = experiment.data
    job = about["job"]
    graph = data.select(job["task"] if job["task"] in data.tasks() else None, job["target"]).graph
    if graph.fingerprint() != about["graph"]:
        say("This is not the graph that the checkpoint was trained on; its features must mean the same.")
    classes = tuple(about["classes"])
    if graph.x.size(1) != about["features"] or graph.class_names != classes:
        raise LitGuardError(
            f"{path}: was trained on {about['features']} features and the classes {', '.join(classes[:9])}; this graph "
            f"has {graph.x.size(1)} and {', '.join(graph.class_names[:9])}. Give a graph with the same ones."
        )
    module = experiment.make_module()
    module.build(data.known_graph)
    try:
        module.load_state_dict(checkpoint["state_dict"])
    except RuntimeError:
        raise LitGuardError(
            f"{path}: its weights do not fit this model. Leave the --model options out."
        ) from None
    options = {key: experiment.trainer_options[key] for key in ("accelerator", "precision")}
    with quiet_lightning():
        with trainer_errors():
            trainer = Trainer(**options, devices=1, barebones=True)
        chances: Any = trainer.predict(module, datamodule=data)
    confidence, predicted = (values.tolist() for values in chances[0].max(1))
    rows = (
        [graph.node_id(node), classes[predicted[node]], round(confidence[node], 6)]
        for node in range(graph.num_nodes)
    )
    write_csv(out, ["id", "class", "confidence"], rows)
    say(f"Predictions for {graph.num_nodes:,} nodes: {out}")
