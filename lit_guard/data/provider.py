"""Where graphs come from, as the jobs that train nothing see it."""

from typing import Any, Protocol

from lit_guard._utils.console import say
from lit_guard.data.graph import Graph
from lit_guard.data.scenario import Scenario
from lit_guard.data.threat import Attack
from lit_guard.errors import LitGuardError, nearest


class GraphProvider(Protocol):
    """A datamodule, or a graph in memory."""

    attack: Attack | None
    warnings: list[str]

    def tasks(self) -> list[str]: ...
    def clean(self, task: str | None = None) -> Graph: ...
    def targets(self, task: str | None = None) -> list[int]: ...
    def select(self, task: str | None = None, target: int | None = None) -> Scenario: ...
    def after_attack(self, graph: Graph) -> Graph: ...
    def edge_rows(self) -> tuple[Any, Any] | None: ...


def choose_task(source: GraphProvider, task: str | None) -> str:
    """By default the first."""
    tasks = source.tasks()
    if task is not None and task not in tasks:
        advice = nearest(task, tasks) if len(tasks) > 1 else "This dataset has only one."
        raise LitGuardError(f"--task: there is no {task!r}. {advice}")
    return tasks[0] if task is None else task


def select_with_edges(source: GraphProvider, task: str, job: str) -> Scenario:
    """Return the task's scenario, that of the first target if there are any, for a `job` that needs edges."""
    if (target := next(iter(source.targets(task)), None)) is not None:
        say(f"The graph to {job} is that of the first target, node {source.clean(task).node_id(target)}.")
    scenario = source.select(task, target)
    if not scenario.graph.num_edges:
        raise LitGuardError(f"The graph has no edge between two nodes, so there is nothing to {job}.")
    return scenario
