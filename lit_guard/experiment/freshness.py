"""Tells whether a folder's runs came from today's code and data, and sets them aside if not."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from lit_guard._utils.console import say, silence
from lit_guard._utils.files import read_versioned, write_json
from lit_guard._utils.folders import lock_folder, numbered_folders
from lit_guard._utils.identity import find_foreign, identify, is_users
from lit_guard.errors import LitGuardError
from lit_guard.experiment.folder import RunFolder
from lit_guard.experiment.plan import Experiment
from lit_guard.experiment.results import FAILURE
from lit_guard.experiment.settings import bearing_on_scores

FORMAT = 1
_SECTIONS = ("data", "model", "trainer")
#: Folders beside the experiments': a stamp for each, and the runs that were set aside.
STAMPS, OUTDATED = "code", "outdated"


class Stamp(NamedTuple):
    """The digests of an experiment's data, model and trainer sections, each None if it cannot be identified."""

    digests: list[str | None]
    has_users_code: bool


class Freshness:
    """Checks experiments that have not run in this process. It builds and loads each distinct part once.

    Args:
        root: The folder of the sweep or the benchmark.
        build: From a resolved config to its experiment.
        follow_shipped: Let lit-guard's own classes go by their code. Otherwise they go by their `revision`, so
            that a new release keeps what an old one finished.
    """

    def __init__(
        self, root: Path, build: Callable[[dict[str, Any]], Experiment], follow_shipped: bool = False
    ) -> None:
        self._root, self._build, self._follow_shipped = root, build, follow_shipped
        self._parts: dict[str, tuple[str | None, bool]] = {}
        self._graphs: dict[str, list[str] | None] = {}

    def stamp(self, config: dict[str, Any]) -> Stamp:
        keys = [json.dumps([name, config[name]], sort_keys=True) for name in _SECTIONS]
        if not self._parts.keys() >= set(keys):
            experiment = self._build(config)
            callbacks = experiment.trainer_options.get("callbacks") or []
            hooks = list(map(type, callbacks if isinstance(callbacks, list) else [callbacks]))
            parts = [type(experiment.data), experiment.data.attack], experiment.make_module, hooks
            for key, name, part in zip(keys, _SECTIONS, parts, strict=True):
                self._parts.setdefault(key, self._identify(part, _named_files(config, name)))
        digests, users = zip(*(self._parts[key] for key in keys), strict=True)
        return Stamp(list(digests), any(users))

    def _identify(self, part: Any, files: list[Path]) -> tuple[str | None, bool]:
        foreign = list(find_foreign(part))
        digest = identify([part if self._follow_shipped else foreign, files], self._follow_shipped)
        return digest, any(map(is_users, foreign))

    def find_change(self, config: dict[str, Any]) -> str | None:
        """Return why the runs in the config's `out` cannot be used, or None if they can or there are none."""
        folder = RunFolder(Path(config["out"]))
        if not (folder.started or folder.result.exists()):
            return None
        stamp, path = self.stamp(config), self._stamp_path(folder.path)
        if None in stamp.digests:
            return "its code holds something that cannot be identified"
        if (folder.path / "experiment.json").exists():
            graphs = self._fingerprints(config, folder.began_in_format_1())
            if graphs is not None and graphs != folder.read_experiment()["graphs"]:
                return "the graph has changed"
        if not path.exists():
            return (
                "an earlier release kept no record of its code"
                if stamp.has_users_code or self._follow_shipped
                else None
            )
        is_same = read_versioned(path, FORMAT).get("digests") == stamp.digests
        return None if is_same else "its code or one of its files has changed"

    def renew(self, config: dict[str, Any]) -> None:
        """Ready the config's `out` for today's code. Runs that cannot be used move to `outdated`."""
        folder = Path(config["out"])
        if cause := self.find_change(config):
            with lock_folder(folder / ".lock", "run"):  # none may be running
                names = (self._root / OUTDATED / its.name for its in numbered_folders(folder.name))
                aside = next(its for its in names if not its.exists())
            aside.parent.mkdir(exist_ok=True)
            folder.rename(aside)
            for name in ("result.json", FAILURE):
                if (aside / name).exists():  # so that no report finds it
                    (aside / name).rename(aside / f"{OUTDATED}-{name}")
            say(f"{folder.name}: runs again, as {cause}. The old runs are in {aside.parent}.")
        write_json(self._stamp_path(folder), {"format": FORMAT, "digests": self.stamp(config).digests})

    def _stamp_path(self, folder: Path) -> Path:
        return self._root / STAMPS / f"{folder.name}.json"

    def _fingerprints(self, config: dict[str, Any], in_format_1: bool) -> list[str] | None:
        """Return those of the clean graphs, or None if the data is out of reach and the runs are all there is."""
        settings = bearing_on_scores(config).items()
        own = {
            key: its for key, its in settings if key.startswith("data") and not key.startswith("data.attack")
        }
        if (key := json.dumps([own, in_format_1], sort_keys=True)) not in self._graphs:
            try:
                with silence(keep_progress=True):
                    data = self._build(config).data
                    if in_format_1:
                        data.use_encoding(None)
                    self._graphs[key] = [data.clean(task).fingerprint() for task in data.tasks()]
            except LitGuardError as error:
                self._graphs[key] = None
                say(f"warning: finished runs are kept, but their graph cannot be checked. {error}")
        return self._graphs[key]


def _named_files(config: dict[str, Any], section: str) -> list[Path]:
    texts = (its for key, its in sorted(bearing_on_scores(config).items()) if key.startswith(f"{section}."))
    return [Path(its) for its in texts if isinstance(its, str) and Path(its).is_absolute()]
