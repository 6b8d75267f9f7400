"""What an experiment is, and the training runs that it consists of."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

from lit_guard._utils.class_lookup import shipped_classes
from lit_guard.data.datamodule import GraphDataModule
from lit_guard.data.kinds import NODES
from lit_guard.tasks import Task


class Job(NamedTuple):
    """One training run. Under a targeted attack, the job with no target trains on the clean graph."""

    task: str
    target: int | None
    seed: int

    @property
    def name(self) -> str:
        task = re.sub(r"[^A-Za-z0-9]+", "_", self.task)[:60]
        target = "" if self.target is None else f"target{self.target}"
        return "-".join(filter(None, [task, target, f"seed{self.seed}"]))


@dataclass(frozen=True)
class Experiment:
    """A resolved config, with the objects that it describes. `given` are those that came as objects, by key."""

    config: dict[str, Any]
    data: GraphDataModule
    make_module: Callable[..., Task]
    trainer_options: dict[str, Any]
    monitor: str | None = None
    given: dict[str, Any] = field(default_factory=dict)

    @property
    def seeds(self) -> range:
        return range(self.config["seed_everything"], self.config["seed_everything"] + self.config["runs"])

    def with_task_of_graph(self) -> "Experiment":
        """Load the graph and, unless the config names a model, choose the task that the graph is for."""
        kind = self.data.clean().kind
        if "class_path" in self.config["model"] or kind == NODES:
            return self
        task: Any = next(its for _, its in shipped_classes("model") if vars(its).get("kind") == kind)
        return replace(self, make_module=partial(self.make_module, task_class=task))

    def jobs(self) -> list[Job]:
        """List the jobs. The seeds of one graph follow one another, so that it is poisoned and defended once.

        Under evasion a target needs no training of its own: the clean job is tested on each.
        """
        return [
            Job(task, target, seed)
            for task in self.data.tasks()
            for target in [None, *([] if self.data.evades else self.data.targets(task))]
            for seed in self.seeds
        ]
