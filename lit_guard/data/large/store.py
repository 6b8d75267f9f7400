"""Keeps what was converted from large files in the cache, for as long as those files are unchanged."""

import hashlib
import json
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from filelock import FileLock

from lit_guard._utils.files import cache_folder
from lit_guard.data.large.compression import read_adjacency, write_adjacency
from lit_guard.errors import LitGuardError
from lit_guard.sparse.compressed import CompressedEdgeIndex

FORMAT = 1
#: From this many edges a .npy file is mapped, and from the second any other source's are compressed.
MAPPED_EDGES, COMPRESSED_EDGES = 1_000_000, 4_000_000
_ABOUT = "about.json"


@contextmanager
def convert_once(
    files: Iterable[Path], settings: object, write: Callable[[Path], Any], watched: Iterable[Path] = ()
) -> Iterator[tuple[Path, Any]]:
    """Yield the folder that `write` has filled, and the JSON values that it returned. Open its files in the block.

    Of processes that start together, one converts and the others wait. The entry is replaced if one of the
    `files` has changed, or of those `watched`.
    """
    paths = [file.resolve() for file in files]
    stats = {str(file.resolve()): file.stat() for file in (*paths, *watched) if file.is_file()}
    stamp = {name: [its.st_size, its.st_mtime_ns, its.st_ctime_ns] for name, its in stats.items()}
    name = hashlib.sha256(repr((FORMAT, paths, settings)).encode()).hexdigest()[:32]
    folder = cache_folder() / "graphs" / name
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        held = FileLock(folder.with_suffix(".lock")).acquire()
    except OSError as error:
        raise LitGuardError(
            f"{folder.parent}: cannot store the converted graph ({error.strerror}). "
            "Set LIT_GUARD_CACHE to a folder that can be written."
        ) from None
    with held:
        if (about := _read_about(folder, stamp)) is None:
            shutil.rmtree(folder, ignore_errors=True)
            folder.mkdir()
            try:
                values = write(folder)
            except BaseException:
                shutil.rmtree(folder, ignore_errors=True)
                raise
            about = {"format": FORMAT, "stamp": stamp, "sizes": _sizes(folder), "values": values}
            (folder / _ABOUT).write_text(json.dumps(about))  # last, as it marks the entry as whole
        yield folder, about["values"]


def _sizes(folder: Path) -> dict[str, int]:
    return {file.name: file.stat().st_size for file in folder.iterdir() if file.name != _ABOUT}


def _read_about(folder: Path, stamp: object) -> dict[str, Any] | None:
    with suppress(OSError, ValueError, KeyError, TypeError):
        about = json.loads((folder / _ABOUT).read_text())
        if (about["stamp"], about["sizes"]) == (stamp, _sizes(folder)):
            return about
    return None


def is_large(edges: np.ndarray) -> bool:
    return isinstance(edges, np.memmap) or edges.shape[1] >= COMPRESSED_EDGES


def compress_edges(
    edges: np.ndarray, weights: np.ndarray | None, num_nodes: int, directed: bool
) -> tuple[CompressedEdgeIndex, dict[str, int]]:
    """Return the cleaned edges, and the counts of what was dropped or merged. A mapped file's are cached."""

    def write(folder: Path) -> dict[str, int]:
        return write_adjacency(folder, edges, weights, num_nodes, directed)

    if isinstance(edges, np.memmap) and edges.filename and weights is None:
        with convert_once([Path(edges.filename)], (num_nodes, directed), write) as (folder, counts):
            return CompressedEdgeIndex(read_adjacency(folder, mapped=True), not directed), counts
    with TemporaryDirectory() as name:
        counts = write(Path(name))
        return CompressedEdgeIndex(read_adjacency(Path(name), mapped=False), not directed), counts
