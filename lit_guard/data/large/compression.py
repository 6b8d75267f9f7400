"""Cleans a long list of edges into CSR files by an external sort, in memory that does not grow with the edges."""

from collections import Counter
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np
import torch

from lit_guard._utils.console import progress
from lit_guard.sparse.adjacency import Adjacency

#: The edges that are sorted at a time.
RUN_EDGES = 2**21
_RANGES = 4096


def write_adjacency(
    folder: Path, edges: np.ndarray, weights: np.ndarray | None, num_nodes: int, directed: bool
) -> dict[str, int]:
    """Write the edges [2, E] as `simplify_edges` would leave them. Return the counts of what it would remark on."""
    counts: Counter[str] = Counter()
    degree, total = np.zeros(num_nodes + 1, np.int64), 0.0
    offsets = _write_runs(folder, edges, weights, num_nodes, directed, counts)
    with (folder / "col").open("wb") as col_file, (folder / "weight").open("wb") as weight_file:
        for keys, values in _merge_runs(folder, offsets, weights is not None):
            read = np.count_nonzero(keys & 1 == 0)
            keys, values = _merge_equal(keys, values, np.add)
            is_given = keys & 1 == 0
            counts["given"] += (given := int(np.count_nonzero(is_given)))
            counts["repeats"] += int(read) - given
            total += 0 if values is None else values[is_given].sum(dtype=np.float64)
            keys, values = _merge_equal(keys >> 1, values, np.maximum)
            row, col = np.divmod(keys, num_nodes)
            degree[row[0] + 1 : row[-1] + 2] = np.bincount(row - row[0])
            col_file.write(col.astype(np.int32).data)
            if values is not None:
                weight_file.write(values.data)
                counts["weighted"] += int(np.count_nonzero(values != 1))
                total -= values.sum(dtype=np.float64)
    (folder / "pointer").write_bytes(degree.cumsum(out=degree).data)
    if not directed and (degree[-1] != counts["given"] or total):
        counts["mutual"] = counts["given"] - int(degree[-1]) // 2
    for name in ("keys", "values", *([] if counts["weighted"] else ["weight"])):
        (folder / name).unlink()
    return {name: counts[name] for name in ("loops", "absent", "repeats", "mutual")}


def _write_runs(
    folder: Path,
    edges: np.ndarray,
    weights: np.ndarray | None,
    size: int,
    directed: bool,
    counts: Counter[str],
) -> np.ndarray:
    """Write sorted runs of keys, and return where each range of sources starts in each run, [runs, ranges + 1].

    A key's last bit marks the mirror of an undirected edge.
    """
    bounds, offsets, written = np.linspace(0, size, _RANGES + 1).astype(np.int64) * size * 2, [], 0
    with (folder / "keys").open("wb") as key_file, (folder / "values").open("wb") as value_file:
        for start in progress(range(0, edges.shape[1], RUN_EDGES), what="Sorting the edges", unit="part"):
            source, target = np.asarray(edges[:, start : start + RUN_EDGES], np.int64)
            values = None if weights is None else weights[start : start + RUN_EDGES]
            kept = source != target
            counts["loops"] += len(kept) - int(kept.sum())
            if values is not None:
                counts["absent"] += int((kept & (values == 0)).sum())
                kept &= values != 0
            keys = (source * size + target)[kept] * 2
            if not directed:
                keys = np.concatenate([keys, (target * size + source)[kept] * 2 + 1])
            keys, values = _sort(keys, None if values is None else np.resize(values[kept], len(keys)))
            key_file.write(keys.data)
            value_file.write(b"" if values is None else values.astype(np.float32).data)
            offsets.append(written + keys.searchsorted(bounds))
            written += len(keys)
    return np.stack(offsets)


def _merge_runs(
    folder: Path, offsets: np.ndarray, weighted: bool
) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
    """Yield all keys in order, with their values, in parts that split no source."""
    before = (offsets - offsets[:, :1]).sum(0)
    cuts = sorted({0, *before.searchsorted(np.arange(0, before[-1], RUN_EDGES)).tolist(), _RANGES})

    def read(name: str, dtype: type, first: int, last: int) -> np.ndarray:
        size, spans = np.dtype(dtype).itemsize, offsets[:, [first, last]].tolist()
        return np.concatenate(
            [np.fromfile(folder / name, dtype, end - at, offset=at * size) for at, end in spans]
        )

    for span in progress(list(pairwise(cuts)), what="Merging the edges", unit="part"):
        if len(keys := read("keys", np.int64, *span)):
            yield _sort(keys, read("values", np.float32, *span) if weighted else None)


def _sort(keys: np.ndarray, values: np.ndarray | None) -> tuple[np.ndarray, np.ndarray | None]:
    # Sorting the keys alone is several times faster than finding their order.
    if values is None:
        return np.sort(keys), None
    order = keys.argsort()
    return keys[order], values[order]


def _merge_equal(
    keys: np.ndarray, values: np.ndarray | None, combine: np.ufunc
) -> tuple[np.ndarray, np.ndarray | None]:
    is_first = np.concatenate([[True], keys[1:] != keys[:-1]])
    return keys[is_first], None if values is None else combine.reduceat(values, np.flatnonzero(is_first))


def read_adjacency(folder: Path, mapped: bool) -> Adjacency:
    """Return what `write_adjacency` wrote. Mapped files are shared with every process that maps them."""

    def read(name: str, dtype: type) -> torch.Tensor:
        path = folder / name
        # Copy on write: torch wants memory that may be written, and the file must never be.
        maps = mapped and path.stat().st_size
        return torch.from_numpy(np.memmap(path, dtype, "c") if maps else np.fromfile(path, dtype))

    weight = read("weight", np.float32) if (folder / "weight").exists() else None
    return Adjacency(read("pointer", np.int64), read("col", np.int32), weight)
