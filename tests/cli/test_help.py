"""Help is one screen with examples, and the flags that any help shows do work."""

import io
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from lit_guard.cli import _COMMANDS, main
from tests.commands import check_command
from tests.quick import resolved


def help_of(capsys, *arguments):
    with pytest.raises(SystemExit) as stop:
        main(arguments)
    assert not stop.value.code
    return capsys.readouterr().out


@pytest.mark.parametrize("command", _COMMANDS)
def test_a_page_is_one_screen_with_valid_examples(command, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lines = help_of(capsys, command, "--help").splitlines()
    assert len(lines) <= 70
    assert max(map(len, lines)) <= 110
    examples = [line for line in lines if line.startswith(f"  lit-guard {command}")]
    assert examples
    for example in examples:
        check_command(shlex.split(example)[1:])


def test_no_page_loads_torch():
    code = f"""
import contextlib, sys
from lit_guard.cli import main
for command in {[*_COMMANDS, "--help"]}:
    with contextlib.suppress(SystemExit):
        main([command, "--help"])
sys.exit(bool({{"torch", "numpy", "pandas", "jsonargparse"}} & set(sys.modules)))
"""
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, cwd=Path(__file__).parents[2]
    )
    assert (done.returncode, done.stdout.count("usage:")) == (0, len(_COMMANDS) + 1)


@pytest.mark.parametrize(
    ("slot", "name", "flag"),
    [
        ("data", "Synthetic", "--data.nodes"),
        ("data.attack", "Mettack", "--data.attack.rate"),
        ("model.defense", "GNNGuard", "--model.defense.floor"),
        ("model.backbone", "GAT", "--model.backbone_args.heads"),
    ],
)
def test_a_classs_help_shows_flags_that_work(slot, name, flag, capsys):
    text = help_of(capsys, "train", f"--{slot}.help={name}")
    assert flag in text
    assert all(
        shown.startswith(flag.rpartition(".")[0]) for shown in re.findall(r"^  (--\S+)", text, re.MULTILINE)
    )
    assert resolved(f"--{slot}={name}", f"{flag}={100 if slot == 'data' else 1}")
    assert name in help_of(capsys, "train", f"--{slot}.help")


def test_the_full_list_prints_in_any_code_page(monkeypatch):
    monkeypatch.setattr(sys, "stdout", out := io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True))
    with pytest.raises(SystemExit):
        main(["train", "--help_all"])
    assert all(flag in out.buffer.getvalue() for flag in (b"--trainer.precision", b"--data.path", rb"\u03b2"))
