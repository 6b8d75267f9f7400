"""The real W&B client against a stand-in server: logins, resumed runs, sweeps and agents."""

import json
import os
import socket
import sys
from pathlib import Path
from unittest.mock import patch

import pytest
import wandb
from click.testing import CliRunner
from wandb.cli.cli import cli
from wandb.sdk.lib import urls, wbauth
from wandb.wandb_agent import Agent

from lit_guard.cli import main
from lit_guard.experiment.tracking import WandbOptions, finish_run, start_run
from tests.experiment.wandb_server import KEY, TEAM, isolated
from tests.quick import QUICK

AGENT_SWEEP = Path(__file__).parents[2] / "configs/sweeps/wandb_agent.yaml"


@pytest.fixture
def server(tmp_path):
    with isolated(tmp_path) as server:
        yield server


@pytest.fixture
def logged_in(server):
    wbauth.write_netrc_auth(host=server.url, api_key=KEY)
    return server


def wandb_command(*arguments):
    """Run wandb's own command, and end its session as the end of its process would."""
    done = CliRunner().invoke(cli, [str(argument) for argument in arguments], catch_exceptions=False)
    wandb.teardown()
    assert done.exit_code == 0, done.output


def log_epochs(folder, epochs, mode=None, **config):
    """One start of an experiment, which offers all its rows from the first."""
    run = start_run(WandbOptions(mode), folder, config=config)
    for epoch in range(epochs):
        run.log({"seed": 0, "epoch": epoch})
    finish_run(run)


def epochs_of(server):
    return [[row["epoch"] for row in run.history] for run in server.runs.values()]


def test_a_login_to_wandbs_default_host_is_recognised(server, tmp_path, monkeypatch):
    def refuse(mode, **_):
        raise InterruptedError(mode)

    monkeypatch.setattr(wandb, "init", refuse)  # so that nothing goes online
    monkeypatch.delenv("WANDB_BASE_URL")
    with pytest.raises(InterruptedError, match="offline"):
        start_run(WandbOptions(), tmp_path)
    wbauth.write_netrc_auth(host=urls.DEFAULT_BASE_URL, api_key=KEY)
    with pytest.raises(InterruptedError, match="online"):
        start_run(WandbOptions("online"), tmp_path)


def test_after_a_login_with_host_a_run_is_online_and_leaves_nothing_behind(server, train, capsys):
    wandb_command("login", f"--host={server.url}", KEY)
    del os.environ["WANDB_BASE_URL"]  # the host is now in wandb's settings file only
    os.environ["WANDB_TAGS"] = "theirs"

    def state():
        return {k: v for k, v in os.environ.items() if "WANDB" in k}, sys.exit, sys.excepthook, wandb.run

    before = state()
    capsys.readouterr()
    result = train()
    assert state() == before
    ((name, run),) = server.runs.items()
    said = capsys.readouterr().err
    assert f"W&B: {server.url}/{TEAM}/lit-guard/runs/{name}" in said
    assert "wandb:" not in said
    assert (run.fields["groupName"], run.fields["jobType"], run.exit_code) == ("Synthetic-DICE", "train", 0)
    assert {"GCN", "theirs"} <= set(run.fields["tags"])
    assert run.config["defense"] == "GNNGuard"
    assert [row["epoch"] for row in run.history if "train/loss" in row] == list(range(8))
    assert run.summary["test/accuracy"] == result["metrics"]["test/accuracy"]["mean"]


@pytest.mark.parametrize("mode", ["online", "offline"])
def test_a_resumed_experiment_is_one_run_with_each_row_once(logged_in, train, tmp_path, mode):
    stop = {"marker": str(tmp_path / "marker"), "after_epochs": 12}
    callbacks = json.dumps([{"class_path": "tests.users_code.SignalOnce", "init_args": stop}])
    options, out = ["--runs=2", f"--trainer.callbacks={callbacks}", f"--wandb.mode={mode}"], tmp_path / "out"
    assert main(["train", *QUICK, *options, f"--out={out}"]) == 130
    result = train(*options, out=out)
    if mode == "offline":
        assert not logged_in.runs
        wandb_command("sync", out / "wandb")
    (run,) = logged_in.runs.values()
    assert [(row["seed"], row.get("epoch")) for row in run.history] == [
        (seed, epoch) for seed in (0, 1) for epoch in (*range(8), None)
    ]
    assert [row["_step"] for row in run.history] == list(range(18))
    assert (run.summary["test/accuracy"], run.exit_code) == (result["metrics"]["test/accuracy"]["mean"], 0)


def test_a_run_may_go_on_and_off_line_and_lose_rows_on_the_way(logged_in, tmp_path):
    log_epochs(tmp_path, 2, "offline")
    wandb_command("sync", tmp_path / "wandb")
    log_epochs(tmp_path, 3, "offline")  # never uploaded
    log_epochs(tmp_path, 5)
    (run,) = logged_in.runs.values()
    # As if its machine had died before the last two rows left.
    del run.lines["wandb-history.jsonl"][3:], run.lines["wandb-summary.json"]
    log_epochs(tmp_path, 6)
    log_epochs(tmp_path, 8, "offline")
    wandb_command("sync", tmp_path / "wandb")
    assert epochs_of(logged_in) == [list(range(8))]


def test_another_experiment_in_the_same_folder_is_another_run(logged_in, tmp_path):
    log_epochs(tmp_path, 2, lr=1, out="here")
    log_epochs(tmp_path, 3, lr=1, out="moved")
    log_epochs(tmp_path, 2, lr=2, out="moved")
    assert epochs_of(logged_in) == [[0, 1, 2], [0, 1]]


def test_a_refused_key_sends_a_run_offline_with_its_id(logged_in, tmp_path, capsys):
    log_epochs(tmp_path, 1)
    logged_in.key = "another"
    log_epochs(tmp_path, 3)
    assert "so it logs offline" in capsys.readouterr().err
    logged_in.key = KEY
    wandb_command("sync", tmp_path / "wandb")
    assert epochs_of(logged_in) == [[0, 1, 2]]


def test_a_silent_server_sends_a_run_offline(server, tmp_path, capsys):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        address = f"http://127.0.0.1:{silent.getsockname()[1]}"
        os.environ |= {"WANDB_BASE_URL": address, "WANDB_API_KEY": KEY, "WANDB_INIT_TIMEOUT": "0.3"}
        os.environ["WANDB__DISABLE_VIEWER"] = "true"  # or wandb first waits 5 seconds for the user's name
        log_epochs(tmp_path, 1)
    assert "so it logs offline" in capsys.readouterr().err
    assert len(list(tmp_path.glob("wandb/offline-run-*"))) == 1


def test_the_users_own_run_goes_on_untouched(logged_in, tmp_path):
    os.environ |= {"WANDB_RUN_ID": "theirs", "WANDB_SWEEP_ID": "sweep"}  # as in an agent's function
    theirs = wandb.init(dir=tmp_path, settings=wandb.Settings(console="off"))
    before = dict(os.environ)
    log_epochs(tmp_path / "ours", 2)
    assert (wandb.run, dict(os.environ)) == (theirs, before)
    assert (wandb.setup().settings.run_id, wandb.setup().settings.sweep_id) == ("theirs", "sweep")
    wandb.log({"epoch": 77})
    theirs.finish()
    assert epochs_of(logged_in) == [[77], [0, 1]]


def test_a_sweep_that_grows_has_one_group_and_one_summary_with_the_whole_table(logged_in, tmp_path):
    config = {"data": "Synthetic", "runs": 1, "trainer": {"max_epochs": 2, "min_epochs": 0}}
    for defenses in ([None], [None, "Jaccard"]):
        (tmp_path / "grid.yaml").write_text(json.dumps(config | {"grid": {"defenses": defenses}}))
        assert main(["sweep", f"--config={tmp_path}/grid.yaml", f"--out={tmp_path}/out", "--workers=0"]) == 0
    runs = list(logged_in.runs.values())
    assert [run.fields["jobType"] for run in runs] == ["train", "summary", "train"]
    assert len({run.fields["groupName"] for run in runs}) == 1
    table = json.loads(logged_in.files[runs[1].summary["summary"]["path"]])
    assert sorted(row[table["columns"].index("mean")] for row in table["data"]) == pytest.approx(
        sorted(run.summary["test/accuracy"] for run in runs[::2]), abs=1e-6
    )
    assert len(logged_in.committed) == 2  # a table is an artifact too


def test_an_agents_run_has_the_agents_id_sweep_and_metric(logged_in, train, tmp_path, monkeypatch):
    chosen = {"model.backbone": "GAT", "model.defense": "none", "data.attack.rate": 0.1}
    command = {"type": "run", "run_id": "given", "program": "train.py"}
    logged_in.agent_commands = [command | {"args": {key: {"value": its} for key, its in chosen.items()}}]
    logged_in.sweep = AGENT_SWEEP.read_text()
    # The agent starts this in place of Python, and the test then makes the same call without a new process.
    python, call = tmp_path / "python", tmp_path / "call.json"
    python.write_text(
        f"#!{sys.executable}\nimport json, os, sys\n"
        f"json.dump([sys.argv[1:], dict(os.environ)], open({str(call)!r}, 'w'))"
    )
    python.chmod(0o755)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Agent, "POLL_INTERVAL", 0.05)
    with patch.dict(os.environ, PATH=f"{tmp_path}{os.pathsep}{os.environ['PATH']}"):
        wandb_command("agent", "--count=1", f"{TEAM}/their-project/the-sweep")
    (program, *arguments), environment = json.loads(call.read_text())
    assert program == "train.py"
    with patch.dict(os.environ, environment):
        result = train(*arguments, *QUICK[:4], *QUICK[5:])
    run = logged_in.runs["given"]
    assert (run.fields["sweep"], run.fields["project"]) == ("the-sweep", "their-project")
    assert [run.config[key] for key in ("backbone", "defense", "rate")] == list(chosen.values())
    assert run.summary["val/accuracy"] == result["metrics"]["val/accuracy"]["mean"]


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"WANDB_MODE": "online"}, "there is no login to http://127.0.0.1"),
        ({"WANDB_MODE": "online", "WANDB_API_KEY": "short"}, "the login is not valid"),
        ({"WANDB_MODE": "ofline"}, "Check the WANDB_ variables"),
        ({"WANDB_PROJECT": "a/b"}, "Invalid project name"),
    ],
)
def test_a_bad_setting_is_one_line_and_no_prompt(server, tmp_path, capsys, variables, message):
    os.environ |= variables
    assert main(["train", *QUICK, f"--out={tmp_path}/out"]) == 2
    assert message in capsys.readouterr().err.splitlines()[-1]


def test_wandbs_own_switch_turns_it_off(server, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    wandb_command("disabled")
    assert start_run(WandbOptions(), tmp_path) is None


@pytest.mark.parametrize("gone", ["wandb.sdk.lib.wbauth", "wandb.sdk.wandb_setup"])
def test_a_run_is_logged_without_wandbs_private_modules(gone, logged_in, train, monkeypatch):
    monkeypatch.setitem(sys.modules, gone, None)
    assert train()["complete"]
    assert len(logged_in.runs) == 1


def test_training_goes_on_if_wandb_has_changed_beyond_that(logged_in, train, monkeypatch, capsys):
    monkeypatch.delattr(wandb, "Settings")
    assert train()["complete"]
    assert "did not start" in capsys.readouterr().err
