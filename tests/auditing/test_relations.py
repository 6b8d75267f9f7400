import pytest
import torch

import lit_guard
from benchmarks.shop import as_hetero, audit_roc_auc, make_market, make_shop


@pytest.mark.parametrize(
    ("data", "least"),
    [
        (as_hetero(make_shop(1000, "company")), 0.62),
        (as_hetero(make_shop(1000, "sharing")), 0.66),
        (make_market(1000), 0.85),
    ],
)
def test_forged_edges_between_two_types_without_features_are_found(data, least):
    assert audit_roc_auc(data, 0.1) > least


def test_no_edge_vouches_for_itself_where_all_are_random():
    summary = lit_guard.audit(make_market(1000, tastes=1)).summary
    assert (summary["share_like_random"] > 0.8, summary["flagged"]) == (True, 0)


@pytest.mark.parametrize("count", [1, 3, 25])
def test_a_relation_of_few_edges_gets_finite_scores(count):
    data = make_market(100)
    data["user", "returns", "item"].edge_index = torch.stack([torch.arange(count), torch.arange(count) % 2])
    assert lit_guard.audit(data).edges["suspicion"].between(0, 1).all()
