"""Flips are made once, and never served for anything that they were not made for."""

import multiprocessing
import os
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch

from datamodules import Synthetic
from lit_guard.attacks import GlobalAttack, NettackDirect, TargetedAttack
from lit_guard.data.scenario import Flips
from lit_guard.data.threat import AttackContext


class Counted(GlobalAttack):
    """Its flip says how many times an attack has run, in any process."""

    def __init__(self, pause=0.0):
        self.pause = pause

    def flips(self, graph, seed):
        log = Path(os.environ["LIT_GUARD_CACHE"]) / "calls"
        with log.open("a") as file:
            file.write("x")
        time.sleep(self.pause)
        return Flips(torch.tensor([[0], [len(log.read_text())]]), notes={"labels": int((graph.y >= 0).sum())})


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("LIT_GUARD_CACHE", str(tmp_path))


@pytest.fixture(scope="module")
def graph():
    return Synthetic(nodes=100, features=40).clean()


def call_number(attack, graph, seed=0):
    return int(attack.flips_for(graph, seed).pairs[1, 0])


def test_any_difference_makes_new_flips(graph):
    requests = [
        (Counted(), graph),
        (Counted(), replace(graph, train_mask=graph.val_mask, val_mask=graph.train_mask)),
        (Counted(), replace(graph, val_mask=graph.test_mask, test_mask=graph.val_mask)),
        (Counted(), graph.flipped(torch.tensor([[0], [1]]))),
        (Counted(), replace(graph, x=graph.x * 2)),
        (Counted(), replace(graph, y=graph.y.roll(1))),
        (Counted(), graph, 1),
        (Counted(pause=1e-6), graph),
        (type("Other", (Counted,), {})(), graph),
        (type("Other", (Counted,), {"revision": 2})(), graph),
    ]
    assert [call_number(*request) for request in requests * 2] == list(range(1, 11)) * 2


def test_a_file_made_for_another_split_is_not_served_even_under_the_right_name(graph, tmp_path):
    other = replace(graph, train_mask=graph.val_mask, val_mask=graph.train_mask)
    call_number(Counted(), graph)
    (first,) = tmp_path.glob("flips/*.json")
    call_number(Counted(), other)
    (second,) = set(tmp_path.glob("flips/*.json")) - {first}
    second.write_bytes(first.read_bytes())
    assert call_number(Counted(), other) == 3


@pytest.mark.parametrize("kept", [0, 0.5])
def test_a_damaged_file_is_made_anew(graph, tmp_path, kept):
    call_number(Counted(), graph)
    (path,) = tmp_path.glob("flips/*.json")
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    assert [call_number(Counted(), graph), call_number(Counted(), graph)] == [2, 2]


def test_an_interrupted_attack_leaves_nothing_and_frees_the_lock(graph, monkeypatch, tmp_path):
    def interrupt(seconds):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(time, "sleep", interrupt)
        with pytest.raises(KeyboardInterrupt):
            call_number(Counted(), graph)
    assert not list(tmp_path.glob("flips/*.json"))
    assert call_number(Counted(), graph) == 2


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_two_processes_at_once_attack_once(graph, tmp_path):
    context = multiprocessing.get_context("fork")
    barrier, answers = context.Barrier(2), context.Queue()

    def ask():
        barrier.wait()
        answers.put(call_number(Counted(pause=0.3), graph))

    workers = [context.Process(target=ask, daemon=True) for _ in range(2)]
    for worker in workers:
        worker.start()
    assert [answers.get(timeout=60) for _ in workers] == [1, 1]
    for worker in workers:
        worker.join()
    assert (tmp_path / "calls").read_text() == "x"


def test_an_attacker_is_handed_only_the_labels_of_its_protocol(graph):
    class Peeking(TargetedAttack):
        def choose_targets(self, graph, seed):
            return []

        def flips(self, graph, target, seed):
            return Flips(notes={"seen": ((graph.y >= 0) & ~graph.train_mask).nonzero().view(-1).tolist()})

    assert Counted().flips_for(graph, 0).notes["labels"] == graph.train_mask.sum()
    for target in graph.test_mask.nonzero()[:2, 0].tolist() * 2:
        flips = Peeking().flips_for(graph, 0, AttackContext(target))
        assert (flips.notes["seen"], flips.targets, flips.pairs.shape) == ([target], (target,), (2, 0))


def test_named_targets_follow_the_ids(graph):
    one, other = graph.test_mask.nonzero()[:2, 0].tolist()
    for node in (one, other):
        ids = tuple("chosen" if index == node else str(index) for index in range(graph.num_nodes))
        assert NettackDirect(targets=["chosen"]).targets_for(replace(graph, node_ids=ids), 0) == [node]


def test_settings_of_any_kind_are_part_of_the_key(graph):
    nested = [torch.nn.Sequential(torch.nn.Dropout(share)) for share in (0.1, 0.2)]
    values = [{1}, {2}, np.float32(1), np.float32(2), partial(max, 1), partial(max, 2), *nested]
    attacks = [Counted() for _ in values]
    for attack, value in zip(attacks, values, strict=True):
        attack.setting = value
    assert [call_number(attack, graph) for attack in attacks * 2] == list(range(1, 9)) * 2
