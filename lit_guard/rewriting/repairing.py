"""A graph as RepairGuard would hand it to a model."""

from dataclasses import replace
from typing import Any

import torch
from torch_geometric.data import Data

from lit_guard.data.graph import UNLABELLED
from lit_guard.data.provider import GraphProvider, choose_task, select_with_edges
from lit_guard.defenses import RepairGuard
from lit_guard.defenses.preparing import prepare_once
from lit_guard.rewriting.data import as_data


def repair_graph(source: GraphProvider, given: Any, task: str | None, without: list[str] | None) -> Data:
    scenario = select_with_edges(source, choose_task(source, task), "repair")
    graph = scenario.graph.with_one_class_a_node()
    unlabelled = [] if graph.train_mask.any() else ["pseudo_labels"]
    known = graph.with_labels_of(graph.train_mask | graph.val_mask)
    result = prepare_once(RepairGuard([*(without or ()), *unlabelled]), known)
    if result.edge_weight is None:
        result = replace(result, edge_weight=torch.ones(result.edge_index.size(1)))
    guessed = result.train_mask & ~graph.train_mask
    extras = {"pseudo_y": result.y.where(guessed, UNLABELLED), "pseudo_mask": guessed}
    return as_data(result, scenario.clean, given, scenario.flips.injected, **extras)
