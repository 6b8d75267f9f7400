"""Which jobs train together, and the graphs and weights that wait for their job's turn."""

import inspect
from dataclasses import replace
from itertools import groupby
from typing import Any

from lightning import Trainer, seed_everything

from lit_guard._utils.isolation import isolate_state
from lit_guard.callbacks import BestEpoch
from lit_guard.data.graph import Graph
from lit_guard.defenses.preparing import prepare_once
from lit_guard.experiment.batching.loop import Trained, train_together
from lit_guard.experiment.batching.model import can_stack
from lit_guard.experiment.plan import Experiment, Job

#: Past these a batch outgrows the processor's cache, and gains nothing more.
_MOST_RUNS, _MOST_VALUES = 10, 2**19
_MOST_EDGES = 2**18
#: The Trainer's options that a batch follows, or that only its tests and files need.
_FOLLOWED = ("min_epochs", "max_epochs", "accelerator", "devices", "default_root_dir", "barebones")


def _needs_lightning(options: dict[str, Any]) -> bool:
    """Whether a setting asks for more than plain epochs in one process on the CPU."""
    defaults = inspect.signature(Trainer).parameters
    return (
        options["accelerator"] != "cpu"
        or (options["max_epochs"] or -1) < 1
        or any(
            value != defaults[key].default
            for key, value in options.items()
            if key not in _FOLLOWED and not key.startswith("enable_")
        )
    )


def _runs_in_a_batch(graph: Graph, hidden: int) -> int:
    return min(
        _MOST_RUNS, _MOST_VALUES // (graph.num_nodes * hidden), _MOST_EDGES // (graph.edge_index.size(1) + 1)
    )


class Batches:
    """A batch is one seed on several targets. It goes by their place among all the `jobs`, finished or not, so that
    a resumed experiment rounds as an unbroken one does.
    """

    def __init__(self, experiment: Experiment, jobs: list[Job]) -> None:
        self._experiment = experiment
        self._block_of: dict[tuple[str, int | None], list[int | None]] = {}
        self._experiments: dict[tuple[str, int | None], Experiment] = {}
        self._trained: dict[Job, Trained] = {}
        if _needs_lightning(experiment.trainer_options):
            return
        for task, its in groupby((job for job in jobs if job.target is not None), lambda job: job.task):
            targets = list(dict.fromkeys(job.target for job in its))
            size = _runs_in_a_batch(
                experiment.data.clean(task), experiment.config["model"]["hidden_channels"]
            )
            for start in range(0, len(targets), size) if size > 1 else ():
                block = targets[start : start + size]
                self._block_of |= {(task, target): block for target in block}

    def experiment_of(self, job: Job) -> Experiment:
        """In a batch each target has a datamodule of its own, so that its graph is poisoned and defended once."""
        if (block := self._block_of.get(key := (job.task, job.target))) is None:
            return self._experiment
        if key not in self._experiments:
            data = self._experiment.data
            self._experiments = {
                (job.task, target): replace(self._experiment, data=data.with_attack(data.attack))
                for target in block
            }
        return self._experiments[key]

    def trained(self, job: Job) -> Trained | None:
        """The job's part of its batch, which is trained now if it was not yet. None if it must train alone."""
        if job not in self._trained and (block := self._block_of.get((job.task, job.target))):
            jobs = [job._replace(target=target) for target in block]
            if trained := self._train(job, jobs):
                self._trained |= dict(zip(jobs, trained, strict=True))
        return self._trained.pop(job, None)

    def _train(self, job: Job, jobs: list[Job]) -> list[Trained] | None:
        experiment, own = self._experiment, self._graph_of(job)
        seed_everything(job.seed, verbose=False)
        module = experiment.make_module()
        module._adapt_to(self.experiment_of(job).data)
        patience = experiment.config["patience"]
        if (
            module.sampler is not None
            or BestEpoch(patience, experiment.monitor).metric(module) != "accuracy"
            or not can_stack(module.model, prepare_once(module.defense, own))
        ):
            return None
        with isolate_state():
            graphs = list(map(self._graph_of, jobs))
        if any(graph.x.shape != own.x.shape for graph in graphs):
            return None
        options = experiment.trainer_options
        return train_together(module, graphs, patience, options["min_epochs"] or 0, options["max_epochs"])

    def _graph_of(self, job: Job) -> Graph:
        data = self.experiment_of(job).data
        data.choose(job.task, job.target)
        return data.known_graph
