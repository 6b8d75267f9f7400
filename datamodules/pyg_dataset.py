"""Any of PyG's datasets that is one graph with a class for each node."""

import functools
import hashlib
import inspect
import json
import random
import re
import shutil
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch_geometric.data import Data, Dataset
from torch_geometric.data.hypergraph_data import HyperGraphData

from lit_guard._utils.files import cache_folder, lock_for
from lit_guard._utils.isolation import isolate_state
from lit_guard._utils.resource_errors import explain_resource_error
from lit_guard.data.datamodule import GraphDataModule
from lit_guard.data.graph import Graph
from lit_guard.data.io.locate import Source
from lit_guard.data.io.objects import read_object
from lit_guard.data.io.split_files import splits_of_masks
from lit_guard.data.loading import load
from lit_guard.data.options import Names, Options
from lit_guard.data.parts import GraphParts
from lit_guard.data.splits import SPLIT_NAMES, stratified_split
from lit_guard.errors import LitGuardError, nearest

_EXAMPLE = "--data.name=Planetoid --data.args.name=PubMed"


class PyGDataset(GraphDataModule):
    """A dataset of `torch_geometric.datasets`. PyG's own code downloads it into our cache, and reads it.

    Its own masks give the split, or else it is a stratified 10/10/80. With a training mask alone, a tenth of the
    other nodes validate; if only the validation mask is missing, a fifth of the training nodes do. With no test mask,
    the remaining nodes test. The data folder is not searched.

    Args:
        name: The class, such as Planetoid.
        args: Its arguments but `root`, such as {name: PubMed}.
        split_index: Which of the dataset's own splits to use, from 0.
        split_shares: Draw a split with these shares for training, validation and test, such as 60,20,20.
        directed: Keep the edges' direction. By default, only if some edge lacks its reverse.
        largest_component: Drop the nodes outside the largest connected component.
        no_label: The classes that stand for no label.

    Example:
        >>> from datamodules import PyGDataset
        >>> PyGDataset("KarateClub", split_shares="40,20,40").clean().num_edges
        78
    """

    def __init__(
        self,
        name: str,
        args: dict[str, Any] | None = None,
        split_index: int | None = None,
        split_shares: list[float] | str | None = None,
        directed: bool | None = None,
        largest_component: bool = False,
        no_label: Names = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.name: str = name
        self.args = dict(args or {})
        self.split_index, self.split_shares, self.no_label = split_index, split_shares, no_label
        self.directed, self.largest_component = directed, largest_component
        self._options()
        _check_arguments(_class_named(name), self.args)

    def load(self, task: str) -> Graph:
        options, data = self._options(), self._read()
        if hasattr(data, "node_types"):
            raise self._unfit_error("has several types of node or edge")
        if not isinstance(data, Data) or isinstance(data, HyperGraphData):
            raise self._unfit_error(f"is a {type(data).__name__}, not a plain graph")
        if not _has_node_labels(data):
            if self.needs_labels:
                raise self._unfit_error("has no label for each node")
            data.y = None
        masks = [
            data.pop(key).numpy() if key in data else None for key in (f"{its}_mask" for its in SPLIT_NAMES)
        ]
        try:
            parts = read_object(data, options)
        except LitGuardError as error:
            raise self._unfit_error(
                f"cannot be used ({str(error).partition(': ')[2].split('. ')[0]})"
            ) from None
        parts.source = self.name
        if options.shares is None:
            parts.splits = _complete_splits(parts, masks, self.seed)
        loaded = load(Source(parts), options, self.seed)
        title = " ".join(str(its) for its in (self.name, self.args.get("name")) if its)
        self.remarks, self.warnings = [title, *loaded.log.remarks], list(loaded.log.warnings)
        return loaded.graph

    def _options(self) -> Options:
        names = ("split_index", "split_shares", "directed", "largest_component", "no_label", "needs_labels")
        return Options.of({name: getattr(self, name) for name in names})

    def _unfit_error(self, cause: str) -> LitGuardError:
        return LitGuardError(
            f"data.name: {self.name} {cause}. Choose one graph with one class for each node, as in {_EXAMPLE}."
        )

    def _read(self) -> Any:
        kind = _class_named(self.name)
        if "root" not in inspect.signature(kind).parameters:
            return self._build(kind)
        # PyG would serve what it stored under other arguments, or generated from another seed.
        seed = self.seed if kind.download is Dataset.download else None
        key = json.dumps([self.args, seed], sort_keys=True, default=_describe).encode()
        folder = cache_folder() / "downloads" / "pyg" / f"{self.name}-{hashlib.sha256(key).hexdigest()[:10]}"
        try:
            with lock_for(folder):
                if not folder.exists():
                    self._fetch(kind, folder)
                return self._build(kind, folder, folder)
        except OSError as error:
            raise LitGuardError(
                f"{folder}: cannot be written ({error.strerror}). Set LIT_GUARD_CACHE to a folder that can."
            ) from None

    def _fetch(self, kind: type[Dataset], folder: Path) -> None:
        """Download into a scratch folder first, since PyG takes any file that it finds for a whole one."""
        partial = folder.with_name(f".partial-{folder.name}")
        shutil.rmtree(partial, ignore_errors=True)
        try:
            partial.mkdir()
            self._build(kind, partial, folder)
            partial.rename(folder)
        finally:
            shutil.rmtree(partial, ignore_errors=True)

    def _build(self, kind: type[Dataset], root: Path | None = None, home: Path | None = None) -> Any:
        """Return the dataset's one graph. `home` is where its files stay."""
        try:
            with isolate_state(), warnings.catch_warnings(action="ignore"):
                random.seed(self.seed)
                np.random.seed(self.seed)
                torch.default_generator.manual_seed(self.seed)
                dataset = kind(**self.args, **{"root": str(root)} if root else {})
                count = len(dataset)
                data = dataset[0] if count == 1 else None
        except Exception as error:  # each loader fails in its own way
            if explain_resource_error(error):
                raise
            cause = f"{type(error).__name__}: {' '.join(str(error).split()):.200}".removesuffix(": ")
            if isinstance(error, ImportError):
                fix = "Install the package that it needs."
            elif home is None:
                fix = "Check data.args."
            elif home == root:
                fix = (
                    f"Check data.args and the files in {home}, or delete that folder to download them again."
                )
            else:
                fix = f"Check data.args and the connection, or copy PyG's root folder for it to {home}."
            raise LitGuardError(f"data: PyG could not load {self.name} ({cause}). {fix}") from None
        if data is None:
            raise self._unfit_error(f"has {count:,} graphs")
        return data


def _describe(value: Any) -> Any:
    """Return an argument as JSON values for the cache's key. A transform's repr leaves out most of its settings."""
    if isinstance(value, torch.Tensor | np.ndarray):
        return value.tolist()
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if inspect.iscode(value):
        return [value.co_code.hex(), value.co_consts, value.co_names]
    if inspect.isfunction(value):
        cells = [cell.cell_contents for cell in value.__closure__ or () if cell.cell_contents is not value]
        return [value.__module__, value.__qualname__, value.__code__, value.__defaults__, cells]
    if hasattr(value, "__dict__") and not (inspect.isclass(value) or inspect.ismodule(value)):
        return [type(value).__module__, type(value).__qualname__, {str(k): v for k, v in vars(value).items()}]
    return repr(value)


def _has_node_labels(data: Data) -> bool:
    if not torch.is_tensor(data.y) or data.y.ndim == 0:
        return False
    # With neither, PyG would guess the nodes from the edges, and miss isolated ones at the end.
    return len(data.y) == data.num_nodes if "x" in data or "num_nodes" in data else len(data.y) > 1


def _class_named(name: str) -> type[Dataset]:
    from torch_geometric import datasets

    kinds = {
        key: its for key, its in vars(datasets).items() if inspect.isclass(its) and issubclass(its, Dataset)
    }
    if name not in kinds:
        raise LitGuardError(
            f"data.name: PyG has no dataset class {name}. {nearest(name, kinds)} "
            f"One of a family is named as in {_EXAMPLE}."
        )
    return kinds[name]


def _check_arguments(kind: type[Dataset], args: dict[str, Any]) -> None:
    parameters = inspect.signature(kind).parameters
    named = {
        key: its for key, its in parameters.items() if its.kind not in (its.VAR_KEYWORD, its.VAR_POSITIONAL)
    }
    named.pop("root", None)
    takes_any = any(its.kind is its.VAR_KEYWORD for its in parameters.values())
    for key, value in args.items():
        # PyG unpickles what it finds, so neither a config nor a checkpoint may lead it out of the cache.
        if key == "root" or (isinstance(value, str) and re.search(r"[/\\:]|\.\.", value)):
            raise LitGuardError(
                f"data.args.{key}: PyG's files stay in the cache, which LIT_GUARD_CACHE names. Give no path."
            )
        if key not in named and not takes_any:
            raise LitGuardError(
                f"data.args.{key}: {kind.__name__} has no such argument. {nearest(key, named)}"
            )
    for key, parameter in named.items():
        if parameter.default is parameter.empty and key not in args:
            raise LitGuardError(f"data.args: {kind.__name__} needs {key}. Give --data.args.{key}=VALUE.")


def _complete_splits(parts: GraphParts, masks: list[np.ndarray | None], seed: int) -> list[list[np.ndarray]]:
    """Return the dataset's own splits, with the parts that they lack drawn from the seed. Empty if none trains."""
    given = [None if mask is None or not mask.any() else mask for mask in masks]
    if given[0] is None:
        parts.log.remarks.append("no split of its own, so one is drawn")
        return []
    if lacking := [name for name, mask in zip(SPLIT_NAMES, given, strict=True) if mask is None]:
        parts.log.remarks.append(f"no {' or '.join(lacking)} nodes of its own, so they are drawn")

    def draw_from(nodes: np.ndarray, share: float) -> np.ndarray:
        labels = np.full(parts.num_nodes, -1)
        labels[nodes] = parts.labels[nodes]
        return stratified_split(labels, seed, (share, share, 1 - 2 * share))[1]

    splits, labelled = [], np.flatnonzero(parts.labels >= 0)
    filled = [np.empty(0, np.int64) if mask is None else mask for mask in given]
    for train, val, test in splits_of_masks(parts.source, filled, parts.num_nodes):
        if "val" in lacking:
            val = (
                draw_from(np.setdiff1d(labelled, train), 0.1) if "test" in lacking else draw_from(train, 0.2)
            )
        if "test" in lacking:
            test = np.setdiff1d(labelled, np.union1d(train, val))
        splits.append([np.setdiff1d(train, val) if "val" in lacking else train, val, test])
    return splits
