"""Keeps the graph of large tables as arrays in the cache, so that they are read once and then memory-mapped."""

from collections.abc import Callable
from dataclasses import asdict
from functools import cache
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch

from lit_guard._utils.version import __version__
from lit_guard.data.graph import Graph
from lit_guard.data.io.arrays import ARRAYS
from lit_guard.data.io.folder import Folder
from lit_guard.data.large.compression import read_adjacency
from lit_guard.data.large.store import convert_once
from lit_guard.data.loading import Loaded
from lit_guard.data.parts import EdgeRows
from lit_guard.data.read_log import ReadLog
from lit_guard.data.scenario import Flips
from lit_guard.data.tables.formats import suffix_of
from lit_guard.sparse.compressed import CompressedEdgeIndex

#: Smaller tables are read each time.
MIN_TABLE_BYTES = 2**24
_ARRAYS = ("x", "y", "train_mask", "val_mask", "test_mask")


def load_once(
    path: Path, named: list[str | Path | None], settings: object, load: Callable[[], Loaded]
) -> Loaded:
    """Return what `load` does. It reads `path`, perhaps the files beside it, and those `named`, by `settings`."""
    folder = Folder(path)
    given = [place / Path(name).expanduser() for name in named if name for place in (Path(), folder.path)]
    own = _files([*given, *(folder.files if folder.is_whole else [path])])
    if sum(its.stat().st_size for its in own if suffix_of(its) not in ARRAYS) < MIN_TABLE_BYTES:
        return load()
    uncached: list[Loaded] = []

    def write(target: Path) -> dict[str, Any] | None:
        if _is_plain(loaded := load()):
            return _write(target, loaded)
        uncached.append(loaded)
        return None

    files = _files([*own, *folder.files, *(folder.path / name for name in ("raw", "split"))])
    with convert_once([path], (__version__, settings), write, files) as (target, about):
        if about is not None:
            return _read(target, about, cache(load))
    return uncached[0] if uncached else load()


def _files(paths: list[Path]) -> list[Path]:
    """Return the files among these, and in those that are folders."""
    return sorted({file for path in paths for file in (path, *path.rglob("*")) if file.is_file()})


def _is_plain(loaded: Loaded) -> bool:
    """Whether it is a large graph, and no more than `_write` keeps."""
    graph = loaded.graph
    extras = (loaded.poisoned, loaded.past, loaded.held_out, loaded.flips.targets or None)
    return (
        type(graph) is Graph
        and isinstance(graph.edge_index, CompressedEdgeIndex)
        and graph.x.layout is torch.strided
        and graph.tensors().keys() <= {*_ARRAYS, "edge_index", "edge_weight"}
        and all(its is None for its in extras)
    )


def _write(folder: Path, loaded: Loaded) -> dict[str, Any]:
    graph = loaded.graph
    for name in _ARRAYS:
        np.save(folder / name, getattr(graph, name).numpy())
    adjacency = cast(CompressedEdgeIndex, graph.edge_index).adjacency
    for name in ("pointer", "col", "weight"):
        if (values := getattr(adjacency, name)) is not None:
            (folder / name).write_bytes(values.numpy().data)
    return {
        "graph": {
            name: getattr(graph, name) for name in ("class_names", "directed", "node_ids", "derived_features")
        },
        "loaded": {name: getattr(loaded, name) for name in ("encoding", "by_row", "has_own_split")},
        "log": asdict(loaded.log),
        "has_rows": loaded.rows is not None,
    }


def _read(folder: Path, about: dict[str, Any], load: Callable[[], Loaded]) -> Loaded:
    values: dict[str, Any] = {
        name: tuple(its) if isinstance(its, list) else its for name, its in about["graph"].items()
    }
    values |= {name: torch.from_numpy(np.load(folder / f"{name}.npy", mmap_mode="c")) for name in _ARRAYS}
    adjacency = read_adjacency(folder, mapped=True)
    edge_index = CompressedEdgeIndex(adjacency, symmetric=not values["directed"])
    graph = Graph(**values, edge_index=edge_index, edge_weight=adjacency.weight)
    log = ReadLog(**about["log"])
    log.notes.append("converted to arrays in the cache, which are memory-mapped")
    rows: Any = _RowsOnDemand(load) if about["has_rows"] else None
    return Loaded(
        graph, log=log, flips=Flips(), poisoned=None, rows=rows, past=None, held_out=None, **about["loaded"]
    )


class _RowsOnDemand:
    """Stands for `EdgeRows`. Only the audit wants the table's own rows, and then the table is read again."""

    def __init__(self, load: Callable[[], Loaded]) -> None:
        self._load = load

    def __getattr__(self, name: str) -> Any:
        if name not in EdgeRows.__dataclass_fields__:
            raise AttributeError(name)
        return getattr(self._load().rows, name)
