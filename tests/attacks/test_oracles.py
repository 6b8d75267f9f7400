"""Our attacks beside DeepRobust's. These fail, and do not skip, if DeepRobust is missing."""

import sys
from dataclasses import replace

import numpy as np
import pytest
import torch

from benchmarks.attacks import deeprobust_step
from datamodules import Cora, Synthetic
from lit_guard.attacks import DeepRobustMetattack, DeepRobustNettack, NettackDirect, NettackInfluence
from lit_guard.attacks.common.adjacency import adjacency_of
from lit_guard.attacks.deeprobust.adapters import deeprobust_surrogate, scipy_inputs
from lit_guard.attacks.deeprobust.loader import deeprobust_class, quiet_deeprobust
from lit_guard.attacks.structure.flip_search import FlipSearch
from lit_guard.data.threat import AttackContext
from lit_guard.errors import LitGuardError


@pytest.fixture(scope="module")
def small():
    return Synthetic(nodes=200, edges=500, features=150, classes=4).clean()


def assert_same_meta_gradient(graph, lambda_):
    step = deeprobust_step(graph, deeprobust_surrogate(graph, 0), lambda_)
    assert step.relative_error() <= 1e-4
    search = FlipSearch(adjacency_of(graph), directed=False, degree_test=False, allowed=None)
    search.step(step.ours(), 1)
    assert sorted(search.flipped[:, 0]) == step.flip


@pytest.mark.parametrize("lambda_", [0, 1], ids=["self", "train"])
def test_meta_gradient_matches_deeprobust(small, lambda_):
    assert_same_meta_gradient(small, lambda_)


def test_meta_gradient_matches_deeprobust_on_a_part_of_cora(real_data):
    """The whole of it takes DeepRobust half a minute; benchmarks.attacks compares that."""
    graph = Cora(root=str(real_data)).clean()
    part = graph.with_edges((graph.edge_index < 600).all(0))
    per_node = {
        name: getattr(graph, name)[:600] for name in ("x", "y", "train_mask", "val_mask", "test_mask")
    }
    assert_same_meta_gradient(replace(part, node_ids=None, **per_node), 0)


def assert_same_nettack_flips(graph, attack_class, degrees, count):
    surrogate = deeprobust_surrogate(graph, 0)
    features, adjacency, labels = scipy_inputs(graph)

    class SameSurrogate(attack_class):
        def surrogate_weights(self, graph, seed):
            return (surrogate.gc1.weight @ surrogate.gc2.weight).detach()

    qualifies = np.isin(np.diff(adjacency.indptr), degrees) & graph.test_mask.numpy()
    targets = np.flatnonzero(qualifies)[:count].tolist()
    assert len(targets) == count
    for target in targets:
        ours = SameSurrogate().flips(graph, target, 0)
        theirs = deeprobust_class("Nettack")(surrogate, graph.num_nodes)
        with quiet_deeprobust():
            direct = attack_class is NettackDirect
            theirs.attack(features, adjacency, labels, target, ours.notes["budget"], direct, n_influencers=5)
        assert ours.pairs.size(1) >= min(degrees)
        assert list(map(set, ours.pairs.T.tolist())) == list(map(set, theirs.structure_perturbations))


def test_direct_nettack_picks_deeprobusts_flips(small):
    assert_same_nettack_flips(small, NettackDirect, range(1, 30), 12)


def test_influence_nettack_picks_deeprobusts_flips(small):
    assert_same_nettack_flips(small, NettackInfluence, range(5, 30), 3)


def test_direct_nettack_picks_deeprobusts_flips_on_cora(real_data):
    assert_same_nettack_flips(Cora(root=str(real_data)).clean(), NettackDirect, range(2, 5), 2)


def test_deeprobusts_attacks_run_as_ours_do(small, capsys, recwarn):
    state = torch.get_rng_state()
    assert DeepRobustMetattack(num_flips=2).flips_for(small, 0).pairs.shape == (2, 2)
    degrees = small.edge_index[0].bincount()
    target = int((small.test_mask & (degrees == 2)).nonzero()[0])
    direct = DeepRobustNettack().flips_for(small, 0, AttackContext(target)).pairs
    assert (direct == target).any(0).tolist() == [True, True]
    influence = DeepRobustNettack(direct=False).flips_for(small, 0, AttackContext(target))
    assert influence.notes["budget"] == degrees[small.edge_index[1, small.edge_index[0] == target]].sum()
    assert influence.pairs.numel() > 0
    assert target not in influence.pairs
    assert torch.equal(state, torch.get_rng_state())
    assert capsys.readouterr().out == ""
    assert not recwarn.list


def test_deeprobusts_attacks_refuse_what_they_get_wrong(small):
    with pytest.raises(LitGuardError, match="needs an undirected graph"):
        DeepRobustMetattack().flips(replace(small, directed=True), 0)
    with pytest.raises(LitGuardError, match="as node 3 does"):
        DeepRobustNettack().flips(small.with_edges((small.edge_index != 3).all(0)), 5, 0)


@pytest.mark.parametrize("name", ["Dataset", "GCN", "GCNJaccard", "RGCN", "Metattack", "Nettack"])
def test_the_loader_leaves_no_stand_in_package(name):
    loaded = deeprobust_class(name)
    assert loaded.__name__ == name
    package = sys.modules.get(loaded.__module__.rpartition(".")[0])
    assert package is None or package.__file__


def test_a_missing_deeprobust_names_the_fix(small, monkeypatch):
    deeprobust_class.cache_clear()
    monkeypatch.setitem(sys.modules, "deeprobust.graph", None)
    with pytest.raises(LitGuardError, match="make deeprobust") as raised:
        DeepRobustMetattack().flips(small, 0)
    assert "\n" not in str(raised.value)
