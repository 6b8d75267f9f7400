"""A requeued job ends as an unbroken one would. `scontrol` and `srun` are stand-ins that write down their calls."""

import json
import os
import shutil
import signal
import subprocess
from pathlib import Path

import pytest

from lit_guard.attacks import DICE
from lit_guard.cli import main
from tests.experiment.test_distributed import callback, launch, result_in
from tests.quick import QUICK
from tests.sweeps.test_sweep import scores, sweep, sweep_file

EXAMPLE = Path(__file__).parents[2] / "examples" / "train.sbatch"


@pytest.fixture
def slurm(tmp_path, monkeypatch):
    """Enters job 77 when called, and returns the file of the stand-ins' calls."""

    def enter(**more):
        (folder := tmp_path / "bin").mkdir(exist_ok=True)
        for name in ("scontrol", "srun"):
            (folder / name).write_text(f'#!/bin/sh\nprintf "%s\\n" "$@" >> {tmp_path}/{name}.calls\n')
            (folder / name).chmod(0o755)
        job = {"JOB_ID": 77, "JOB_NAME": "test", "NTASKS": 1, "NTASKS_PER_NODE": 1, "NNODES": 1}
        for name, value in (job | {"PROCID": 0, "LOCALID": 0, "NODEID": 0} | more).items():
            monkeypatch.setenv(f"SLURM_{name}", str(value))
        monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")
        monkeypatch.chdir(tmp_path)
        return tmp_path / "scontrol.calls"

    return enter


def requeue_at(tmp_path, step, **more):
    return callback("SignalOnce", marker=str(tmp_path / "marker"), name="SIGUSR1", after_epochs=step, **more)


def test_the_example_is_requeued_finds_its_folder_and_ends_as_an_unbroken_run(train, slurm, tmp_path):
    unbroken, calls = train("--runs=3"), slurm()
    assert "#SBATCH --signal=USR1@" in EXAMPLE.read_text()
    subprocess.run(["bash", EXAMPLE, *QUICK, "--runs=3", requeue_at(tmp_path, 12)], check=True)
    program, *arguments = (tmp_path / "srun.calls").read_text().splitlines()
    assert (program, main(arguments), calls.read_text().split()) == ("lit-guard", 130, ["requeue", "77"])
    (folder,) = tmp_path.glob("runs/*")
    assert result_in(folder)["seeds"] == [0]
    # What Lightning's own requeueing left behind, and would load in every later call.
    shutil.copy(folder / "checkpoints/seed1.ckpt", folder / "hpc_ckpt_1.ckpt")

    slurm(RESTART_COUNT=1)
    assert main(arguments) == 0
    assert result_in(folder)["metrics"] == unbroken["metrics"]
    assert len((tmp_path / "marker").read_text()) == 3 * 8
    assert signal.getsignal(signal.SIGUSR1) == signal.SIG_DFL

    slurm(RESTART_COUNT=2)  # requeued again, in a later command of the script
    assert main(arguments) == 0
    assert (list(tmp_path.glob("runs/*")), len((tmp_path / "marker").read_text())) == ([folder], 3 * 8)


def test_a_job_that_repeats_a_command_trains_again(slurm, tmp_path, monkeypatch):
    slurm(NTASKS=8)
    monkeypatch.delenv("SLURM_NTASKS_PER_NODE")
    assert main(["train", *QUICK]) == main(["train", *QUICK]) == 0
    checkpoints = list(tmp_path.glob("runs/*/checkpoints/seed0.ckpt"))
    assert len(checkpoints) == 2
    assert main(["predict", str(checkpoints[0]), "--out=classes.csv"]) == 0


def test_an_attack_is_not_waited_for_and_an_array_task_names_itself(slurm, tmp_path, monkeypatch):
    calls = slurm(ARRAY_JOB_ID=70, ARRAY_TASK_ID=7)
    monkeypatch.setenv("LIT_GUARD_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(
        DICE, "flips", lambda *_: [os.kill(os.getpid(), signal.SIGUSR1), pytest.fail("went on")]
    )
    assert main(["train", *QUICK]) == 130
    assert calls.read_text().split() == ["requeue", "70_7"]


def test_a_refusal_by_scontrol_is_one_line(slurm, tmp_path, capsys):
    slurm()
    (tmp_path / "bin/scontrol").write_text(
        "#!/bin/sh\necho Requested operation is presently disabled >&2\nexit 1\n"
    )
    assert main(["train", *QUICK, requeue_at(tmp_path, 3)]) == 2
    assert "presently disabled" in capsys.readouterr().err.splitlines()[-1]
    assert list(tmp_path.glob("runs/*/checkpoints/seed0.ckpt"))


def test_tasks_that_do_not_match_the_devices_are_refused(slurm, capsys):
    slurm(NTASKS=3, STEP_NUM_TASKS=3)
    assert main(["train", *QUICK, "--trainer.devices=2"]) == 2
    assert "srun --nodes=1 --ntasks-per-node=2" in capsys.readouterr().err


@pytest.mark.parametrize("workers", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_a_sweep_is_requeued_and_ends_as_an_unbroken_one(slurm, tmp_path, workers):
    grid = {"defenses": [None, "GNNGuard"]}
    assert sweep(sweep_file(tmp_path, grid), tmp_path / "unbroken") == 0
    calls, stop = slurm(), requeue_at(tmp_path, 15, parent_too=bool(workers))
    assert sweep(tmp_path / "grid.yaml", tmp_path / "broken", stop, f"--workers={workers}") == 130
    assert calls.read_text().split() == ["requeue", "77"]
    assert not list(tmp_path.glob("broken/cells/*/failure.json"))
    assert sweep(tmp_path / "grid.yaml", tmp_path / "broken", stop) == 0
    assert scores(tmp_path / "broken") == scores(tmp_path / "unbroken")
    assert len((tmp_path / "marker").read_text()) == 4 * 6


@pytest.mark.slow
def test_two_processes_stop_together_when_one_is_signalled(train, slurm, tmp_path):
    """SLURM starts one task, which starts the other."""
    unbroken, calls = train("--runs=5"), slurm()
    options = ["--runs=5", requeue_at(tmp_path, 11), f"--out={tmp_path}/two"]
    status, output = launch("lightning", *options)
    assert (status, calls.read_text().split()) == (130, ["requeue", "77"]), output
    assert "Traceback" not in output
    assert not json.loads((tmp_path / "two/result.json").read_text())["complete"]
    assert train(*options, out=tmp_path / "two")["metrics"] == unbroken["metrics"]
