"""A ring of fake accounts in a graph that is made of real communities."""

import io
from pathlib import Path

import pandas as pd
import pytest

import lit_guard
from examples.fake_accounts import FAKES, write_accounts


@pytest.mark.parametrize("seed", [0, 7, 8])
def test_the_ring_comes_before_the_communities(seed, tmp_path):
    write_accounts(tmp_path / "accounts", seed)
    found = lit_guard.audit(tmp_path / "accounts")
    nodes, fakes = found.nodes, found.nodes["id"].str.startswith("fake")
    assert len(found.groups) > 10  # the towns are found too
    assert (nodes["group"].eq(1).fillna(False) == fakes).all()
    assert fakes.head(2 * FAKES).sum() == FAKES
    assert (found.groups["surprise"] >= 1).sum() <= 3


def test_the_readme_shows_what_its_example_gives(tmp_path):
    write_accounts(tmp_path / "accounts")
    lit_guard.audit(tmp_path / "accounts", out=tmp_path / "audit")
    shown = (Path(__file__).parents[2] / "README.md").read_text("utf-8").split("```csv\n")[1].split("```")[0]
    found = pd.read_csv(tmp_path / "audit" / "groups.csv").head(2)
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(shown)), found, atol=0.05)
