"""Loads a graph once and poisons it, without Lightning. Every datamodule is such a provider."""

import copy
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self

import numpy as np
from torch import Tensor

from lit_guard._utils.console import format_count, say
from lit_guard._utils.hashing import digest_of_tensors
from lit_guard.data.assemble import require_finite
from lit_guard.data.graph import Graph
from lit_guard.data.kinds import GRAPHS, NODES, TYPES, Framing, require_support
from lit_guard.data.links import LinkSplit
from lit_guard.data.scenario import Flips, Scenario
from lit_guard.data.structure import refresh_features
from lit_guard.data.threat import Attack, AttackContext
from lit_guard.errors import LitGuardError, nearest, require_range

if TYPE_CHECKING:
    from pandas import DataFrame


class GraphProvider:
    """Holds the clean graph of each task, and the attacked one that is selected.

    Args:
        attack: The attack that poisons the graph, or null for the clean graph.
        root: The folder of raw data, which may be read-only. By default, $LIT_GUARD_DATA.
        seed: Decides the split, the attack and the targets, but not the model's weights.
        attack_time: poisoning trains and tests on the attacked graph. evasion trains on the clean one.
        inductive: Take the test nodes and their edges out of the graph that is trained on.
    """

    #: Auditing and predicting turn this off before loading; a dataset may then serve a graph with no labels.
    needs_labels = True
    #: Whether the split belongs to the graph, and was not drawn for the user. Known after loading.
    has_own_split = True
    #: Whether the features were counted on the clean graph's edges, and stay so when those change.
    counts_clean_edges = False
    #: Predicting on a new graph turns this off: a task then holds none of its edges out.
    holds_out = True
    #: Whether an attack's flips are kept in the cache folder.
    caches_flips = True
    #: Whether the graph is the user's own, and no benchmark with a protocol to keep to.
    is_users_graph: ClassVar[bool] = False

    def __init__(
        self,
        attack: Attack | None = None,
        root: str | None = None,
        seed: int = 0,
        attack_time: Literal["poisoning", "evasion"] = "poisoning",
        inductive: bool | None = None,
    ) -> None:
        super().__init__()
        if attack_time not in ("poisoning", "evasion"):
            raise LitGuardError(f"data.attack_time is {attack_time!r:.40}, but must be poisoning or evasion.")
        self.attack_time, self.inductive = attack_time, inductive
        require_range("data.seed", seed, 0, 2**32 - 1)
        self.attack = attack
        self._require_fitting_time()
        root = root or os.environ.get("LIT_GUARD_DATA")
        self.root = Path(root).expanduser() if root else None
        self.seed = seed
        #: What loading dropped or merged, such as "12 self-loops dropped", for the summary line.
        self.remarks: list[str] = []
        #: Doubts from loading, for the result's warnings.
        self.warnings: list[str] = []
        self._clean: dict[str, Graph] = {}
        self._framing: Framing | None = None
        self._unselect()

    def _unselect(self) -> None:
        self._selection: tuple[str, int | None] | None = None
        self._scenario: Scenario | None = None
        self._training: Scenario | None = None
        self._known: Graph | None = None
        self._tested: Graph | None = None
        self._victim: Any = None
        self._aimed_at: tuple[object, str] | None = None

    def _require_fitting_time(self) -> None:
        if self.attack and self.attack.needs_model and not (self.evades or self.attack.can_poison):
            raise LitGuardError(
                f"data.attack: {type(self.attack).__name__} aims at the trained model, so it cannot poison the "
                "training. Add --data.attack_time=evasion, or use AdaptivePRBCD."
            )

    @property
    def evades(self) -> bool:
        """Whether the attack comes after training."""
        return self.attack_time == "evasion"

    @property
    def aims_at_model(self) -> bool:
        """Whether the attack makes a graph for each trained model."""
        return self.evades and self.attack is not None and self.attack.needs_model

    @property
    def hides_later_nodes(self) -> bool:
        """Whether some nodes are to be kept out of the graph that is trained on."""
        return bool(self.inductive)

    @property
    def loaded_kind(self) -> str:
        """The kind of task of the graphs loaded so far."""
        return next((graph.kind for graph in self._clean.values()), NODES)

    def frame(self, framing: Framing | None) -> None:
        """Serve every graph as a task frames it, such as with edges held out. With None, as it is loaded."""
        before, self._framing = self._framing, framing
        if framing == before or (before is None and framing and framing.kind == self.loaded_kind):
            return
        if not all(its.needs_labels for its in (before, framing) if its):
            self.needs_labels = framing is None or framing.needs_labels
        self._forget()

    def with_attack(self, attack: Attack | None) -> Self:
        """Return a copy under another attack, with nothing selected. It shares the graphs loaded so far."""
        other = copy.copy(self)
        vars(other).update(
            {name: value.copy() for name, value in vars(self).items() if isinstance(value, dict | list)}
        )
        other.attack = attack
        other._require_fitting_time()
        other._unselect()
        return other

    def tasks(self) -> list[str]:
        """Return the names of the tasks whose scores are averaged. Most datasets have one, with no name."""
        return [""]

    def load(self, task: str) -> Graph:
        """Return the clean graph of a task, with its split."""
        raise LitGuardError(
            f"data: {type(self).__name__} has no graph of its own. Name a dataset, or define load()."
        )

    def after_attack(self, graph: Graph) -> Graph:
        """A dataset whose features are derived from its edges derives them again here."""
        return refresh_features(graph)

    def fitted_encoding(self) -> dict[str, Any]:
        """Return how the source became features, as plain JSON values for a checkpoint."""
        return {"format": 1}

    def use_encoding(self, stored: dict[str, Any] | None) -> None:
        """Make the features as a checkpoint's `fitted_encoding` says; None if it has none. Call it before loading.

        A dataset whose features are fixed has nothing to do.
        """

    def _forget(self) -> None:
        self._clean = {}
        self._unselect()

    def given_pairs(self) -> Tensor | None:
        """Return the pairs [4, P] that the source holds out: their two nodes, their label, and 1 for a test pair."""
        return None

    def edge_rows(self) -> "tuple[DataFrame, np.ndarray] | None":
        """Return the user's table of edges as written, and each row's nodes [2, rows]; -1 if it was dropped."""
        return None

    def clean(self, task: str | None = None) -> Graph:
        task = self.tasks()[0] if task is None else task
        if task not in self._clean:
            graph = self.load(task)
            require_finite(type(self).__name__, graph)
            if graph.kind == GRAPHS and self.inductive:
                raise LitGuardError("data.inductive: test graphs are never trained on anyway. Leave it out.")
            if self._framing is not None and graph.has_node_types:
                raise LitGuardError(
                    f"model: {self._framing.kind} does not serve {TYPES}. Give one type's graph."
                )
            if (framing := self._framing or self._own_framing(graph)) and graph.kind != framing.kind:
                graph = framing(graph, self)
            if not self._clean:
                say(self._summary(graph))
            self._clean[task] = graph
        require_support("data.attack", self.attack, self._clean[task].kind)
        if self._clean[task].has_node_types:
            require_support("data.attack", self.attack, TYPES)
        return self._clean[task]

    def _own_framing(self, graph: Graph) -> Framing | None:
        """Held-out pairs and no labels can only be meant for link prediction."""
        is_for_links = graph.kind == NODES and self.given_pairs() is not None and (graph.y < 0).all()
        return LinkSplit() if is_for_links else None

    def targets(self, task: str | None = None) -> list[int]:
        """Return the nodes that each get a poisoned graph of their own; none unless the attack is targeted."""
        return self.attack.targets_for(self.clean(task), self.seed, self.caches_flips) if self.attack else []

    def flips(self, clean: Graph, target: int | None) -> Flips:
        if self.attack is None:
            return Flips()
        flips = self.attack.flips_for(
            clean, self.seed, AttackContext(target, self._victim, self.evades, self.caches_flips)
        )
        if flips is None:
            raise LitGuardError(
                f"data.attack: {type(self).__name__} has no {type(self.attack).__name__} graphs. "
                "Choose an attack that makes its own, such as --data.attack=Mettack, or --data.attack=null."
            )
        return flips

    def select(self, task: str | None = None, target: int | None = None) -> Scenario:
        """Serve this task from now on, attacked for this target. With no target, a targeted attack leaves it clean."""
        self.choose(task, target)
        return self.scenario

    def choose(self, task: str | None = None, target: int | None = None) -> None:
        """As `select`, but the attack runs only when its graph is needed."""
        task = self.tasks()[0] if task is None else task
        if self._selection != (task, target):
            if not (self.evades and self._selection and self._selection[0] == task):
                self._unselect()
            self._selection, self._scenario, self._tested = (task, target), None, None

    def aim_at(self, module: Any) -> None:
        """Show a white-box attack the trained model. Under a Trainer, testing and predicting do so themselves."""
        if not self.aims_at_model:
            return
        clean = self.clean(self._selected()[0])
        if self._aimed_at != (aim := (module, digest_of_tensors(module.state_dict().values()))):
            self._victim = module.victim(
                self.known_graph if self.training_scenario.graph is clean else clean.as_known()
            )
            self._aimed_at, self._scenario, self._tested = aim, None, None

    def _selected(self) -> tuple[str, int | None]:
        if self._selection is None and self.attack and self.attack.needs_target:
            raise LitGuardError(
                f"data.attack: {type(self.attack).__name__} poisons a graph for each target, and none is "
                "selected. Call data.select(target=data.targets()[0]) first, or data.select() for the clean graph."
            )
        self._selection = self._selection or (self.tasks()[0], None)
        return self._selection

    def _poisoned(self, clean: Graph, flips: Flips) -> Graph:
        return self.after_attack(flips.applied_to(clean)) if flips.changes_graph else clean

    @property
    def scenario(self) -> Scenario:
        """The graph that is tested on, with the truth about it. For metrics and callbacks, never for a defense."""
        if self._scenario is None:
            task, target = self._selected()
            clean = self.clean(task)
            flips = self.flips(clean, target)
            self._scenario = Scenario(self._poisoned(clean, flips), clean, flips)
        return self._scenario

    @property
    def training_scenario(self) -> Scenario:
        """The scenario that is trained on. It is not the tested one under evasion, and in the inductive setting."""
        if self._training is None:
            clean = self.clean(self._selected()[0])
            seen = Scenario(clean, clean, Flips()) if self.evades else self.scenario
            if (part := self._training_part(seen.graph, clean)) is not seen.graph:
                clean_part = part if seen.graph is clean else self._training_part(clean, clean)
                seen = Scenario(self.after_attack(part), clean_part, Flips())
            self._training = seen
        return self._training

    def _training_part(self, graph: Graph, clean: Graph) -> Graph:
        """Return what exists at training time of `graph`, which is `clean` or an attack on it."""
        return graph.with_nodes(~graph.test_mask) if self.inductive and clean.test_mask.any() else graph

    @property
    def known_graph(self) -> Graph:
        """What the defender trains on, with the training and validation labels."""
        if self._known is None:
            self._known = self.training_scenario.graph.as_known()
        return self._known

    @property
    def tested_graph(self) -> Graph:
        """What the defender classifies: `known_graph` itself, unless the graph changes after training."""
        if self._tested is None:
            graph = self.scenario.graph
            self._tested = self.known_graph if graph is self.training_scenario.graph else graph.as_known()
        return self._tested

    def _summary(self, graph: Graph) -> str:
        edges = f"{graph.num_edges:,} {'directed ' if graph.directed else ''}edges"
        features = format_count(graph.x.size(1), "feature")
        sizes = f"{graph.num_nodes:,} nodes, {edges}, {features}, {graph.describe_labels()}"
        return "; ".join([f"{type(self).__name__}: {sizes}", *self.remarks])


def choose_task(source: GraphProvider, task: str | None) -> str:
    """Return the task that is named, or else the first."""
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
    if scenario.graph.kind == GRAPHS:
        raise LitGuardError(
            f"{job} compares edges with random pairs of one graph, so it does not serve {GRAPHS}."
        )
    if scenario.graph.has_node_types and job != "audit":
        raise LitGuardError(f"{job} does not serve {TYPES}. Use audit, and its cleaned list.")
    if not scenario.graph.num_edges:
        raise LitGuardError(f"The graph has no edge between two nodes, so there is nothing to {job}.")
    return scenario
