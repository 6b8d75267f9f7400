"""Every backbone, defense and command on a GPU, against the CPU: `make test-devices`.

With no GPU they use a pretend one. That changes torch for good, so test_devices.py gives them their own process.
"""

import copy
import csv
import json
import re
from functools import cache

import pytest
import torch
from lightning import Callback, Trainer
from torch_geometric.data import Data
from torch_geometric.nn import SAGEConv, models

import lit_guard
from datamodules import Synthetic
from lit_guard import NodeClassifier, backbones, cli, defenses
from lit_guard.attacks import DICE
from lit_guard.benchmarking import suite
from lit_guard.data.sampling import NeighborSampler, RandomWalkSampler
from lit_guard.errors import LitGuardError
from lit_guard.experiment.trainers import quiet_lightning
from tests.benchmarking.small import shrink_suite
from tests.devices import pretend_cuda

SAMPLER = RandomWalkSampler(steps=1, coverage=2)
WAYS = {"whole": {}, "chunks": {"chunk_edges": 150}, "sampled": {"sampler": SAMPLER, "chunk_edges": 150}}
SETTINGS = [
    ("whole", "32-true"),
    ("whole", "16-mixed"),
    ("chunks", "bf16-mixed"),
    ("sampled", "32-true"),
    ("sampled", "bf16-mixed"),
]
OTHER_DEFENSES = [name for name in defenses.__all__ if name not in ("Defense", "GNNGuard")]
MODELS = [
    *((backbone, defense) for backbone in backbones.__all__ for defense in ("Defense", "GNNGuard")),
    *(("GCN", defense) for defense in OTHER_DEFENSES),
]


@pytest.fixture(scope="module", autouse=True)
def traffic():
    """A function that gives the copies and waits so far, or None on a real GPU."""
    if torch.cuda.is_available():
        return None
    if obstacle := pretend_cuda.obstacle():
        pytest.skip(f"there is no GPU, and {obstacle}")
    return pretend_cuda.install()


@pytest.fixture(autouse=True)
def plain_torch():
    with quiet_lightning():
        yield
    torch.use_deterministic_algorithms(False)


@cache
def data(dense=False):
    return Synthetic(nodes=90, features=200, classes=3, dense=dense, attack=DICE(0.2))


@cache
def defense_named(name):
    """One of each, so that each prepares its graph once."""
    return getattr(defenses, name)()


def fit(module, accelerator="cuda", dense=False, **options):
    if options.get("precision") == "bf16-mixed" and not torch.cuda.is_bf16_supported():
        pytest.skip("this GPU has no bfloat16")
    off = dict.fromkeys(
        ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False
    )
    options = {"max_epochs": 2, "num_sanity_val_steps": 0, **off, **options}
    trainer = Trainer(accelerator=accelerator, devices=1, **options)
    trainer.fit(module, datamodule=data(dense))
    return trainer


def check(make, precision="32-true", dense=False):
    """Train on the GPU, then compare its answers with those of the same weights on the CPU, with no chunks."""
    torch.manual_seed(0)
    graph, module, twin = data(dense).known_graph, make(), make()
    # Deterministic, so that an operation which cannot be so is found too.
    trainer = fit(module, dense=dense, precision=precision, deterministic=True)
    assert torch.tensor([module.scores["train/loss"], module.scores["val/loss"]]).isfinite().all()
    twin.chunk_edges = None
    twin.build(graph)
    twin.load_state_dict(module.state_dict())
    expected = twin.eval().evaluate(graph)
    assert expected.std(0).min() > 0

    # Lightning has moved the module back.
    torch.testing.assert_close(module.eval().evaluate(graph), expected, atol=1e-4, rtol=1e-3)
    with trainer.precision_plugin.forward_context():
        errors = (module.cuda().evaluate(graph).cpu() - expected).abs() / expected.abs().max()
    # Rounding may tip an edge over a threshold, which changes a few nodes by much.
    assert errors.quantile(0.9) < (1e-3 if precision == "32-true" else 0.05)


@pytest.mark.parametrize(("way", "precision"), SETTINGS)
@pytest.mark.parametrize(("backbone", "defense"), MODELS)
def test_a_model_trains_and_answers_as_on_the_cpu(backbone, defense, way, precision):
    def make():
        return NodeClassifier(backbone, defense_named(defense), **WAYS[way])

    try:
        check(make, precision)
    except LitGuardError as refusal:
        if way == "whole":
            raise
        # A defense may refuse sampling or chunks, if it does so on every device.
        with pytest.raises(LitGuardError, match=re.escape(str(refusal))):
            fit(make(), "cpu")


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
@pytest.mark.parametrize(
    ("backbone", "defense"), [("GCN", "Defense"), ("GAT", "GNNGuard"), ("GraphSAGE", "GNNGuard")]
)
def test_neighbour_samples_and_named_nodes(backbone, defense, precision):
    module = NodeClassifier(backbone, defense_named(defense), sampler=NeighborSampler(2), chunk_edges=150)
    check(lambda: module, precision)
    graph, node = data().known_graph, torch.tensor([3])
    found = module.cuda().eval().evaluate_nearby(graph, node).cpu()
    torch.testing.assert_close(found, module.cpu().evaluate(graph)[node], atol=1e-4, rtol=1e-4)


class Lazy(torch.nn.Module):
    def __init__(self, in_channels, hidden_channels, num_layers, out_channels):
        super().__init__()
        self.first, self.last = SAGEConv(-1, hidden_channels), SAGEConv(-1, out_channels)

    def forward(self, x, edge_index):
        return self.last(self.first(x, edge_index).relu(), edge_index)


UNUSUAL = {
    "lazy": {"backbone": Lazy},
    "jumping": {"backbone": "GIN", "backbone_args": {"jk": "cat"}},
    "normalised": {"backbone": "GCN", "backbone_args": {"norm": "batch_norm"}},
    "no_kernel": {"backbone": "GAT", "backbone_args": {"v2": True}},
    "graphlets": {"defense": defenses.GNNGuard(similarity="graphlets")},
}


@pytest.mark.parametrize(("way", "precision"), [("whole", "32-true"), ("chunks", "bf16-mixed")])
@pytest.mark.parametrize("name", UNUSUAL)
def test_an_unusual_model_on_dense_features(name, way, precision):
    check(lambda: NodeClassifier(**UNUSUAL[name], **WAYS[way]), precision, dense=True)


def test_a_calibration_and_a_threshold_are_fitted_and_applied():
    module = NodeClassifier(defense=None, calibrate=True, min_recall=1, positive_class=1)
    fit(module).validate(module, datamodule=data(), verbose=False)
    assert module.scores["val/recall/1"] == 1


def test_evaluating_in_chunks_after_fit_uses_the_current_weights():
    graph, module, other = data().known_graph, NodeClassifier(**WAYS["chunks"]), NodeClassifier()
    fit(module)
    other.build(graph)
    module.load_state_dict(other.state_dict())
    torch.testing.assert_close(module.eval().evaluate(graph), other.eval().evaluate(graph))


@pytest.mark.parametrize("kind", [models.GCN, models.EdgeCNN, models.GraphSAGE])
def test_guard_on_a_model_that_is_on_the_gpu_or_moves_there(kind):
    graph, model = data().known_graph, kind(200, 8, 2, 3)
    guarded, there = lit_guard.guard(model), lit_guard.guard(copy.deepcopy(model).cuda())
    expected = guarded(graph.x, graph.edge_index)
    for its in (there, guarded.cuda()):
        out = its(graph.x.cuda(), graph.edge_index.cuda())
        out.sum().backward()
        torch.testing.assert_close(out.cpu(), expected, atol=1e-4, rtol=1e-3)
        assert {parameter.device.type for parameter in its.parameters()} == {"cuda"}


def users_graph(device):
    graph = data().known_graph
    return Data(x=graph.x, edge_index=graph.edge_index, y=data().clean().y).to(device)


def test_the_python_functions_take_a_graph_that_is_on_the_gpu():
    def answers(device):
        graph, model = users_graph(device), {"defense": defenses.AnchorGuard(certified=True)}
        result = lit_guard.train(data=graph, runs=1, model=model, trainer={"accelerator": device})
        table = lit_guard.predict(result, graph, trainer={"accelerator": device})
        made = [lit_guard.poison(graph, DICE(0.1)), lit_guard.repair(graph)]
        assert {
            tensor.device.type for its in (graph, *made) for _, tensor in its if torch.is_tensor(tensor)
        } == {device}
        suspects = lit_guard.audit(graph).edges[["source", "target"]]
        return (
            table[["class", "radius"]].values.tolist(),
            suspects.values.tolist(),
            [its.edge_index.tolist() for its in made],
        )

    assert answers("cuda") == answers("cpu")


@pytest.mark.parametrize("form", ["module", "function", "task"])
def test_evaluate_takes_a_model_that_is_on_the_gpu(form):
    torch.manual_seed(0)
    graph, model = (
        users_graph("cuda"),
        backbones.GCN(data().clean().x.size(1), 8, 2, data().clean().num_classes),
    )
    if form == "task":
        fit(model := lit_guard.NodeClassifier("GCN", None))
    model = model.eval().to("cuda")
    given = (lambda its: model(its.x, its.edge_index).detach()) if form == "function" else model
    found = lit_guard.evaluate(given, graph, rate=0.05, queries=2)
    assert found.worst["accuracy"] < found.clean["accuracy"]
    assert ("WhiteBoxPRBCD" in set(found.attacks["attack"])) == (form != "function")
    assert found.graph.edge_index.device.type == next(model.parameters()).device.type == "cuda"


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
@pytest.mark.parametrize(
    ("task", "model"),
    [
        ("LinkPredictor", {}),
        ("LinkPredictor", {"defense": "AutoGuard"}),
        ("LinkPredictor", WAYS["sampled"]),
        ("MultiLabelClassifier", {"class_weights": "balanced"}),
    ],
)
def test_the_other_tasks_train_on_the_gpu_and_predict_as_on_the_cpu(task, model, precision):
    trainer = {"accelerator": "cuda", "precision": precision, "max_epochs": 2}
    options = {"model": {"class_path": task, **model}, "attack": "Random", "attack_time": "evasion"}
    result = lit_guard.train(data=users_graph("cuda"), runs=1, trainer=trainer, **options)
    assert 0.5 < result.metrics["test/clean_roc_auc"].mean <= 1
    there, here = (lit_guard.predict(result, trainer={"accelerator": its}) for its in ("cuda", "cpu"))
    scores = [torch.tensor(its.filter(like="probability").values) for its in (there, here)]
    torch.testing.assert_close(*scores, atol=1e-3, rtol=0)


class Forgetful(backbones.GCN):
    """Its noise is made on the host, which works on a CPU only."""

    def forward(self, x, edge_index):
        return super().forward(x + 0.01 * torch.ones(x.shape), edge_index)


def test_a_mix_up_put_in_on_purpose_is_caught():
    fit(NodeClassifier(Forgetful), "cpu")
    with pytest.raises(RuntimeError, match="same device"):
        check(lambda: NodeClassifier(Forgetful))


@pytest.mark.parametrize(
    "mistake",
    [
        lambda there, here: torch.cat([there, here]),
        lambda there, here: here[there.long()],
        lambda there, here: there.index_select(0, here.long()),
        lambda there, here: here.sum().add_(there.sum()),
        lambda there, here: there.uniform_(generator=torch.Generator()),
        lambda there, here: there.numpy(),
        lambda there, here: there.long().outer(there.long()) @ there.long().view(2, 1),
        lambda there, here: copy.deepcopy(there) * here,
    ],
)
def test_the_device_refuses_what_cuda_refuses(mistake):
    mistake(torch.ones(2), torch.ones(2))
    with pytest.raises((RuntimeError, TypeError), match=r"(?i)cuda|device"):
        mistake(torch.ones(2, device="cuda"), torch.ones(2))


class Meter(Callback):
    """The traffic of the last training step."""

    def __init__(self, traffic):
        self.traffic = traffic

    def on_train_batch_start(self, *_):
        self.before = self.traffic()

    def on_train_batch_end(self, *_):
        self.step = self.traffic() - self.before


@pytest.mark.parametrize(
    ("backbone", "defense", "most"),
    [("GCN", "Defense", 1), ("GCN", "GNNGuard", 1), ("GAT", "GNNGuard", 1), ("GraphSAINT", "GNNGuard", 14)],
)
def test_a_training_step_seldom_copies_or_waits(traffic, backbone, defense, most):
    if traffic is None:
        pytest.skip("only the pretend GPU counts copies")
    meter, module = Meter(traffic), NodeClassifier(backbone, defense_named(defense))
    module.logs_scores = False  # as under `lit-guard train`
    fit(module, callbacks=[meter], limit_val_batches=0)
    print(f"{backbone} with {defense}, one step: {dict(meter.step)}")
    assert 1 <= sum(count for name, count in meter.step.items() if "bytes" not in name) <= most


GRAPH = ["--data=Synthetic", "--data.nodes=90", "--data.features=200", "--data.attack=DICE"]
# With no dropout, the two devices train the same weights.
BRIEF = [*GRAPH, "--runs=1", "--trainer.max_epochs=6", "--trainer.min_epochs=0", "--model.dropout=0"]
CHUNKS = "--model.chunk_edges=150"


def command(*arguments):
    assert cli.main([str(argument) for argument in arguments]) == 0


def read(path):
    return json.loads(path.read_text("utf-8"))


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """The folders of one run on each device."""
    folders = {device: tmp_path_factory.mktemp(device) for device in ("cpu", "cuda")}
    for device, out in folders.items():
        options = [f"--trainer.accelerator={device}", f"--trainer.deterministic={device == 'cuda'}"]
        command("train", *BRIEF, CHUNKS, *options, f"--out={out}")
    return folders


def test_train(trained):
    here, there = (read(folder / "result.json") for folder in trained.values())
    for name in ("val/loss", "test/loss", "guard/layer2/pruned"):
        assert there["metrics"][name]["mean"] == pytest.approx(here["metrics"][name]["mean"], abs=0.01)


def test_the_device_is_recorded(trained):
    here, there = (read(folder / "result.json") for folder in trained.values())
    assert (here["device"], there["device"]) == ("cpu", torch.cuda.get_device_name())
    assert there["deterministic"] is True


def test_a_checkpoint_goes_on_training_on_either_device(trained, tmp_path):
    for device, other in (("cpu", "cuda"), ("cuda", "cpu")):
        more = ["--trainer.max_epochs=8", f"--ckpt_path={trained[other]}/checkpoints/seed0.ckpt"]
        command("train", *BRIEF, *more, f"--trainer.accelerator={device}", f"--out={tmp_path / device}")
    here, there = (read(tmp_path / device / "result.json")["metrics"] for device in trained)
    assert there["test/loss"]["mean"] == pytest.approx(here["test/loss"]["mean"], abs=0.01)


def test_predict(trained, tmp_path):
    def confidences(*options):
        out = tmp_path / f"{len(list(tmp_path.iterdir()))}.csv"
        command("predict", trained["cuda"] / "checkpoints/seed0.ckpt", *options, f"--out={out}")
        return [float(row["confidence"]) for row in csv.DictReader(out.read_text("utf-8").splitlines())]

    expected, there = confidences("--trainer.accelerator=cpu"), "--trainer.accelerator=cuda"
    assert confidences(there) == pytest.approx(expected, abs=1e-4)
    assert confidences(there, "--model.chunk_edges=null", "--trainer.precision=16-mixed") == pytest.approx(
        expected, abs=0.05
    )


def test_explain(tmp_path):
    for device in ("cpu", "cuda"):
        # With little patience, the best weights are not the last.
        options = [CHUNKS, "--model.lr=0.1", "--patience=2", f"--trainer.accelerator={device}", "--node=3"]
        command("explain", *BRIEF, *options, f"--out={tmp_path / device}")
    here, there = (read(tmp_path / device / "explain.json") for device in ("cpu", "cuda"))
    for stage, probabilities in here["chances"].items():
        assert there["chances"][stage] == pytest.approx(probabilities, abs=0.01)
    for ours, theirs in zip(here["neighbours"], there["neighbours"], strict=True):
        assert theirs["coefficients"] == pytest.approx(ours["coefficients"], abs=0.01)


def test_the_other_commands_choose_the_gpu_or_leave_it_alone(tmp_path, monkeypatch):
    grid = tmp_path / "grid.yaml"
    grid.write_text("grid: {backbones: [GraphSAINT]}")
    calls = {
        "demo": [*BRIEF, "--trainer.precision=16-mixed"],
        "sweep": [f"--config={grid}", "--workers=0", *BRIEF],
        "report": [tmp_path / "sweep"],
        "attack": GRAPH,
        "audit": GRAPH,
        "repair": GRAPH,
    }
    for name in (name for name in calls if name in cli._COMMANDS):
        command(name, *calls[name], f"--out={tmp_path / name}")
    command(
        "evaluate", next(tmp_path.glob("sweep/cells/*/checkpoints/seed0.ckpt")), "--rate=0.1", "--queries=2"
    )
    assert set(cli._COMMANDS) <= {*calls, "evaluate", "train", "predict", "explain", "benchmark"}, (
        "a new command needs a check here"
    )
    shrink_suite(monkeypatch)
    command("benchmark", "GNNGuard", "--quick", f"--out={tmp_path / 'benchmark'}")
    results = list(tmp_path.rglob("result.json"))
    assert len(results) == 3 + sum(case.quick for name, case in suite.CASES.items() if name != suite.EVASION)
    for result in map(read, results):
        assert (result["device"], result["deterministic"]) == (torch.cuda.get_device_name(), False)
