"""Writing files."""

import csv

import pytest

from lit_guard._utils.files import atomic_path, write_csv


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "result.json"
    path.write_text("old")

    def fail_halfway():
        with atomic_path(path) as temporary:
            temporary.write_text("ne")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fail_halfway()
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("result.json", "old")]


def test_ids_stay_as_they_are_and_formulas_become_text(tmp_path):
    ids = ["007", "-5", "-1.5e-3", "@alice", "+4915", "a,b", 'say "hi"', "Größe", "a=b"]
    formulas = ["=A1", "@SUM(A1)", "+1+2", "-2+3|x!A0", "\t=1"]
    write_csv(tmp_path / "out.csv", ["id"], ([cell] for cell in ids + formulas))
    with (tmp_path / "out.csv").open(encoding="utf-8", newline="") as file:
        assert [row["id"] for row in csv.DictReader(file)] == ids + [f"'{formula}" for formula in formulas]
