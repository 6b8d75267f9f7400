"""A walk over all that PyG exports. A new layer fails it until `catalogue.py` places it."""

import re
from pathlib import Path

import pytest
import torch
from torch_geometric.nn import conv, models

from lit_guard import LitGuardError, guard
from tests.gnnguard.catalogue import GUARDED, NO_EQUAL_NODES, OUT_OF_SCOPE, REFUSED, SPLIT_THE_SCALE
from tests.gnnguard.graphs import WIDTH, assert_close, assert_guarded, differ, interleaved, tensors_of

pytestmark = pytest.mark.filterwarnings("error:.*guard:UserWarning")
UNSCOPED = [name for names in OUT_OF_SCOPE.values() for name in names]


def test_every_class_is_placed_once_and_the_docs_count_them():
    exported = [
        name for its in (conv, models) for name in its.__all__ if isinstance(getattr(its, name), type)
    ]
    assert sorted([*GUARDED, *REFUSED, *UNSCOPED]) == sorted(exported)
    assert len(REFUSED) <= 10
    page = " ".join((Path(__file__).parents[2] / "docs/guard.md").read_text("utf-8").split())
    counts = re.search(
        r"(\d+) classes.*?(\d+) are guarded, (\d+) are refused and (\d+) are out of scope", page
    )
    assert [*map(int, counts.groups())] == [len(exported), len(GUARDED), len(REFUSED), len(UNSCOPED)]
    assert all(name in page for name in REFUSED)


@pytest.mark.parametrize("name", GUARDED)
def test_forged_edges_change_nothing_and_real_ones_matter(name):
    x, real, poisoned = interleaved()
    case = GUARDED[name]
    model = case.make().eval()
    assert type(model).__name__ == name
    defended = guard(model, similarity=x if case.needs_vectors else "cosine")
    assert_guarded(defended, lambda edges: case.call(defended, x, edges), real, poisoned)
    with torch.no_grad():
        assert differ(*(tensors_of(case.call(model, x, edges)) for edges in (real, poisoned)))


def equal_nodes(degree):
    source = torch.arange(10).repeat(degree)
    target = (source + torch.arange(1, degree + 1).repeat_interleave(10)) % 10
    return torch.linspace(0.1, 0.8, WIDTH).repeat(10, 1), torch.stack([source, target])


@torch.no_grad()
def test_equal_nodes_keep_the_scale_of_a_layer_that_normalises():
    """A layer normalises if equal nodes get the same output from four neighbours as from nine."""
    normalising = []
    for name in GUARDED.keys() - {*SPLIT_THE_SCALE, *NO_EQUAL_NODES}:
        torch.manual_seed(0)
        case, (x, edges) = GUARDED[name], equal_nodes(9)
        model = case.make().eval()
        unguarded = tensors_of(case.call(model, x, edges))
        if not differ(unguarded, tensors_of(case.call(model, *equal_nodes(4)))):
            normalising.append(name)
            defended = guard(model, similarity=x if case.needs_vectors else "cosine")
            assert_close({name: tensors_of(case.call(defended, x, edges))}, {name: unguarded})
    named = ("AGNN", "Transformer", "SuperGAT", "LG", "FeaSt", "EG", "Edge", "MixHop", "HGT", "RGCN", "Cheb")
    assert {f"{name}Conv" for name in named} <= set(normalising)


@pytest.mark.parametrize("name", REFUSED)
def test_a_refusal_names_the_class_and_the_cause(name):
    case, cause = REFUSED[name]
    x, _, edges = interleaved()
    with pytest.raises(LitGuardError, match=rf"\({name}\).*{cause}"):
        case.call(guard(case.make()), x, edges)
