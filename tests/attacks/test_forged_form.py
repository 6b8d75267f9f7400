"""Forged features and fake nodes have the form of the real ones."""

from dataclasses import replace

import pytest
import torch
from torch.nn.functional import normalize, one_hot

from datamodules import Synthetic
from lit_guard.attacks import AdaptiveNodeInjection, FeatureAttack, NodeInjection
from lit_guard.attacks.common import surrogate
from lit_guard.defenses import Defense
from lit_guard.defenses.recipe import Recipe

ATTACKS = [
    FeatureAttack(),
    NodeInjection(),
    AdaptiveNodeInjection(None).against(Defense(), lambda: Recipe(Defense(), max_epochs=5)),
]


@pytest.fixture(scope="module")
def graph():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(surrogate, "EPOCHS", 15)
        yield Synthetic(nodes=100, features=200, classes=3).clean()


def forged_rows(attack, graph, x):
    after = attack.flips(replace(graph, x=x), 0).applied_to(replace(graph, x=x)).x
    changed = after[len(x) :] if len(after) > len(x) else after[(after != x).any(1)]
    assert len(changed) >= 15
    return changed


@pytest.mark.parametrize("attack", ATTACKS)
@pytest.mark.parametrize("order", [None, 1, 2])
@pytest.mark.parametrize("counted", [False, True])
def test_words_stay_as_few_and_rows_keep_their_norm(attack, order, counted, graph):
    x = graph.x * torch.randint(1, 2 + 3 * counted, graph.x.shape, generator=torch.Generator().manual_seed(0))
    x = normalize(x, p=order) if order else x
    rows = forged_rows(attack, graph, x)
    assert rows.min() == 0
    assert rows.count_nonzero(1).float().mean() < 1.3 * x.count_nonzero(1).float().mean()
    if order:
        torch.testing.assert_close(rows.norm(order, dim=1), torch.ones(len(rows)))


@pytest.mark.parametrize("attack", ATTACKS)
def test_a_node_has_one_value_of_each_category(attack, graph):
    generator = torch.Generator().manual_seed(0)
    noise = torch.randint(4, (100,), generator=generator)
    flag, number = torch.rand(2, 100, 1, generator=generator)
    x = torch.cat([flag.round(), one_hot(graph.y), one_hot(noise), number], dim=1)
    rows = forged_rows(attack, graph, x)
    for category in rows[:, 1:4], rows[:, 4:8]:
        assert (category.sort(1).values[:, -2:] == torch.tensor([0, 1])).all()
    if isinstance(attack, FeatureAttack):
        assert (attack.flips(replace(graph, x=x), 0).cells[1] == 2).any()


@pytest.mark.parametrize("attack", ATTACKS)
def test_dense_unit_vectors_stay_unit_vectors(attack, graph):
    x = normalize(Synthetic(nodes=100, features=8, classes=3, dense=True).clean().x)
    rows = forged_rows(attack, graph, x)
    torch.testing.assert_close(rows.norm(dim=1), torch.ones(len(rows)))
