"""A small graph and a GCN trained on it."""

from functools import cache

import torch

from benchmarks.evaluation import data_of, train_gcn
from datamodules import Synthetic

BRIEF = {"runs": 1, "max_epochs": 30, "min_epochs": 0, "lr": 0.05}


@cache
def small_data(classes=3):
    return data_of(Synthetic(nodes=300, features=60, classes=classes).clean())


@cache
def small_gcn(classes=3):
    return train_gcn(small_data(classes), 0, epochs=60)


@torch.no_grad()
def accuracy(logits, data):
    return float((logits.argmax(1) == data.y)[data.test_mask].float().mean())


def flipped_pairs(before, after):
    """The undirected pairs that are in one graph only."""
    first, second = ({frozenset(pair) for pair in its.edge_index.T.tolist()} for its in (before, after))
    return first ^ second
