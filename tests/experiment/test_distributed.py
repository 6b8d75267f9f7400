"""Two real processes on gloo, over loopback."""

import json
import os
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest
import torch

from tests.quick import QUICK

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[2]
SAMPLED = ["--model.backbone=GraphSAINT", "--data.nodes=600", "--trainer.max_epochs=30", "--runs=2"]


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def launch(launcher, *options):
    """The worst exit status, and all that was printed."""
    layout = "--trainer.num_nodes=2" if launcher == "slurm" else "--trainer.devices=2"
    command = [sys.executable, "train.py", *QUICK, layout, *options]
    environments = [{}]
    if launcher == "torchrun":
        meeting = ["--master-addr=127.0.0.1", f"--master-port={free_port()}", "--local-addr=127.0.0.1"]
        command[1:1] = ["-m", "torch.distributed.run", "--nproc-per-node=2", *meeting]
    elif launcher == "slurm":  # what srun sets for one task on each of two machines
        job = {
            "MASTER_ADDR": "127.0.0.1",
            "MASTER_PORT": str(free_port()),
            "SLURM_NTASKS": "2",
            "SLURM_NNODES": "2",
        }
        job |= {
            "SLURM_JOB_ID": "1",
            "SLURM_JOB_NAME": "test",
            "SLURM_LOCALID": "0",
            "SLURM_NTASKS_PER_NODE": "1",
        }
        environments = [job | {"SLURM_PROCID": rank, "SLURM_NODEID": rank} for rank in "01"]
    shared = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    settings = {"cwd": ROOT, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    processes = [
        subprocess.Popen(command, env=shared | own, start_new_session=True, **settings)
        for own in environments
    ]
    try:
        output = "".join(process.communicate(timeout=400)[0] for process in processes)
    finally:
        for process in processes:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
    return max(abs(process.returncode) for process in processes), output


def callback(kind, **arguments):
    return f"--trainer.callbacks={json.dumps([{'class_path': f'tests.users_code.{kind}', 'init_args': arguments}])}"


def result_in(folder):
    return json.loads((folder / "result.json").read_text())


@pytest.mark.parametrize("launcher", ["lightning", "torchrun"])
def test_ranks_draw_different_subgraphs_and_agree_on_the_weights(launcher, train, tmp_path):
    out = tmp_path / "two"
    witness = callback("RankWitness", folder=str(tmp_path))
    status, output = launch(launcher, *SAMPLED, witness, f"--out={out}", "--wandb.mode=offline")
    assert status == 0, output
    assert "warn" not in output.lower()
    for seed in (0, 1):
        first, second = (torch.load(tmp_path / f"rank{rank}-seed{seed}.pt") for rank in (0, 1))
        torch.testing.assert_close(first["weights"], second["weights"], rtol=0, atol=0)
        assert len(first["losses"]) == len(second["losses"])
        assert all(ours != theirs for ours, theirs in zip(first["losses"], second["losses"], strict=True))
    two, one = (result["metrics"]["test/accuracy"]["mean"] for result in (result_in(out), train(*SAMPLED)))
    assert two == pytest.approx(one, abs=0.04)
    assert len(list(out.glob("wandb/offline-run-*"))) == output.count("standard deviation") == 1


def test_ranks_share_out_the_neighbour_batches_and_rank_zero_evaluates(train, tmp_path):
    options = [
        "--model.sampler=NeighborSampler",
        "--model.chunk_edges=500",
        "--data.nodes=600",
        "--trainer.max_epochs=15",
    ]
    witness = callback("RankWitness", folder=str(tmp_path))
    status, output = launch(
        "lightning", *options, "--model.sampler.workers=1", witness, f"--out={tmp_path}/two"
    )
    assert status == 0, output
    assert "warn" not in output.lower()
    first, second = (torch.load(tmp_path / f"rank{rank}-seed0.pt") for rank in (0, 1))
    torch.testing.assert_close(first["weights"], second["weights"], rtol=0, atol=0)
    assert first["losses"] != second["losses"]
    two, one = (
        its["metrics"]["test/accuracy"]["mean"] for its in (result_in(tmp_path / "two"), train(*options))
    )
    assert two == pytest.approx(one, abs=0.05)


def test_full_batch_seeds_spread_over_the_ranks(train, tmp_path):
    witness = callback("RankWitness", folder=str(tmp_path))
    status, output = launch("lightning", "--runs=5", witness, f"--out={tmp_path}/two", "--wandb.mode=offline")
    assert status == 0, output
    assert {path.stem for path in tmp_path.glob("*.pt")} == {
        f"rank{seed % 2}-seed{seed}" for seed in range(5)
    }
    assert result_in(tmp_path / "two")["metrics"] == train("--runs=5")["metrics"]
    assert len(list(tmp_path.glob("two/wandb/offline-run-*"))) == 1


def test_targets_spread_over_two_machines_under_slurm(train, tmp_path):
    options = ["--data.attack=NettackDirect", "--data.attack.num_targets=8"]
    status, output = launch("slurm", *options, f"--out={tmp_path}/two")
    assert status == 0, output
    assert result_in(tmp_path / "two")["targets"] == train(*options)["targets"]


def test_when_a_rank_dies_the_job_fails_and_then_resumes_from_its_checkpoint(tmp_path):
    marker = tmp_path / "marker"
    death = callback("SignalOnce", marker=str(marker), name="SIGKILL", after_epochs=11, rank=1)
    options = ["--model.backbone=GraphSAINT", "--checkpoint_seconds=0", death, f"--out={tmp_path}/run"]
    status, output = launch("lightning", *options)
    assert status != 0
    assert f"--out={tmp_path}/run" in output
    assert "Traceback" not in output
    assert not (tmp_path / "run" / "result.json").exists()
    status, output = launch("lightning", *options)
    assert status == 0, output
    assert result_in(tmp_path / "run")["complete"]
    assert len(marker.read_text()) == 16 + 1  # only the step that died was taken twice


def test_two_ranks_train_one_link_predictor(tmp_path):
    options = ["--model=LinkPredictor", "--data.attack=Random", SAMPLED[0], f"--out={tmp_path}/two"]
    status, output = launch("lightning", *options, callback("RankWitness", folder=str(tmp_path)))
    assert status == 0, output
    first, second = (torch.load(tmp_path / f"rank{rank}-seed0.pt") for rank in (0, 1))
    torch.testing.assert_close(first["weights"], second["weights"], rtol=0, atol=0)
    assert first["losses"] != second["losses"]


def test_runs_with_several_labels_spread_over_the_ranks(train, tmp_path):
    options = ["--model=MultiLabelClassifier", "--data.attack=Random", "--runs=2"]
    status, output = launch("lightning", *options, f"--out={tmp_path}/two")
    assert status == 0, output
    assert result_in(tmp_path / "two")["metrics"] == train(*options)["metrics"]
