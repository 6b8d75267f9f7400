"""A graph in memory as a source, with neither Lightning nor the config's parser."""

import copy
import os
from typing import Any

from lit_guard._utils.descriptions import OPAQUE, describe, instantiate, is_plain
from lit_guard.attacks import Attack
from lit_guard.data.graph import Graph
from lit_guard.data.in_memory import loaded_object
from lit_guard.data.scenario import Flips, Scenario
from lit_guard.data.structure import refresh_features
from lit_guard.data.threat import AttackContext
from lit_guard.errors import LitGuardError, require_range


def is_in_memory(data: Any) -> bool:
    """Whether it is a graph, and not a name, a path, a config's section or a datamodule."""
    if isinstance(data, dict):
        return not is_plain(data) and bool(data.keys() & {"nodes", "edges"}) and "class_path" not in data
    return not (
        data is None or isinstance(data, str | os.PathLike | type) or hasattr(type(data), "known_graph")
    )


class InMemory:
    """Serves as a datamodule does, and writes no file: not even an attack's flips are cached."""

    def __init__(self, graph: Any, keywords: dict[str, Any]) -> None:
        options = {key.removeprefix("data."): value for key, value in keywords.items()}
        self.attack = copy.deepcopy(
            instantiate("attack", options.pop("attack", None), "lit_guard.attacks", Attack)
        )
        self._seed = options.get("seed", 0)
        require_range("seed", self._seed, 0, 2**32 - 1)
        try:
            self._loaded = loaded_object(graph, needs_labels=False, **options)
        except TypeError as error:
            if unknown := next((key for key in options if f"keyword argument '{key}'" in str(error)), None):
                raise LitGuardError(
                    f"{unknown}: there is no such option. See GraphObject's arguments."
                ) from None
            raise
        self._clean, self.warnings = self._loaded.graph, self._loaded.log.warnings
        arguments = {"graph": f"{type(graph).__name__}{OPAQUE}", **options, "attack": self.attack}
        self.section = {"class_path": "GraphObject", "init_args": describe(arguments)}

    def tasks(self) -> list[str]:
        return [""]

    def clean(self, task: str | None = None) -> Graph:
        return self._clean

    def targets(self, task: str | None = None) -> list[int]:
        return self.attack.targets_for(self._clean, self._seed, cached=False) if self.attack else []

    def select(self, task: str | None = None, target: int | None = None) -> Scenario:
        clean, attack = self._clean, self.attack
        flips = (
            Flips()
            if attack is None
            else attack.flips_for(clean, self._seed, AttackContext(target, cached=False))
        )
        if flips is None:
            raise LitGuardError(
                f"attack: a {type(attack).__name__} cannot poison this graph. Give one such as Mettack(rate=0.1)."
            )
        return Scenario(
            self.after_attack(flips.applied_to(clean)) if flips.changes_graph else clean, clean, flips
        )

    def after_attack(self, graph: Graph) -> Graph:
        return refresh_features(graph)

    def edge_rows(self) -> tuple[Any, Any] | None:
        return self._loaded.edge_rows()
