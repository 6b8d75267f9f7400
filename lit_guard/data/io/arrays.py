"""NumPy and SciPy files, read without unpickling and without trusting the sizes that they declare."""

import math
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from scipy import sparse

from lit_guard.data.limits import MAX_CELLS, require_size
from lit_guard.data.tables.frames import as_text
from lit_guard.errors import LitGuardError

ARRAYS = (".npz", ".npy")
#: Deflate cannot shrink data further.
MAX_COMPRESSION = 1032


class Archive:
    """The arrays of a .npz file, each read when it is asked for. Other members may be pickles."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with _reading(path), zipfile.ZipFile(path) as archive:
            members = archive.namelist()
        if any(member.endswith("data.pkl") for member in members):
            raise pickle_error(path)
        self.names = [member.removesuffix(".npy") for member in members if member.endswith(".npy")]
        #: The arrays read so far.
        self.used: set[str] = set()

    def __contains__(self, name: str) -> bool:
        return name in self.names

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self:
            raise LitGuardError(
                f"{self.path}: has no array {name!r}, only {', '.join(self.names[:12]) or 'other files'}. "
                "Save it again with that array."
            )
        with _reading(self.path), zipfile.ZipFile(self.path) as archive, archive.open(f"{name}.npy") as file:
            room = min(archive.getinfo(f"{name}.npy").file_size, self.path.stat().st_size * MAX_COMPRESSION)
            array = _read_array(f"{self.path}, array {name!r}", file, room)
        self.used.add(name)
        return array

    def text(self, name: str) -> tuple[str, ...] | None:
        """Return an array of names, unless it is absent or a pickle."""
        try:
            values = self[name].ravel()
        except LitGuardError:
            return None
        return tuple(map(as_text, values.tolist()))

    def first(self, *names: str) -> np.ndarray | None:
        return next((self[name] for name in names if name in self), None)

    def sparse(self, prefix: str = "") -> Any:
        """Return a matrix in the layout of `scipy.sparse.save_npz`, or CSR arrays named with a `prefix`."""
        with _reading(self.path):
            rows, columns = (int(size) for size in self[f"{prefix}shape"].ravel())
            require_size(self.path, rows)
            require_size(self.path, columns)
            layout = "csr" if prefix else self["format"].astype(str).item()
            data = self[f"{prefix}data"]
            if layout == "coo":
                coords = self["coords"] if "coords" in self else (self["row"], self["col"])
                return sparse.coo_array((data, tuple(coords)), shape=(rows, columns))
            if layout == "dia":
                return sparse.dia_array((data, self["offsets"]), shape=(rows, columns)).tocoo()
            build = {"csr": sparse.csr_array, "csc": sparse.csc_array, "bsr": sparse.bsr_array}[layout]
            matrix = build((data, self[f"{prefix}indices"], self[f"{prefix}indptr"]), shape=(rows, columns))
            matrix.check_format(full_check=True)
            return matrix


def read_array(path: Path) -> Any:
    """Return the one dense or sparse array in a .npy or .npz file."""
    if not zipfile.is_zipfile(path):
        with _reading(path), path.open("rb") as file:
            return _read_array(str(path), file, path.stat().st_size)
    archive = Archive(path)
    if "format" in archive and "data" in archive:
        return archive.sparse()
    if len(archive.names) != 1:
        raise LitGuardError(
            f"{path}: holds {len(archive.names)} arrays where one is expected. Save it alone."
        )
    return archive[archive.names[0]]


def _read_array(source: str, file: IO[bytes], room: int) -> np.ndarray:
    formats = np.lib.format
    read_header = formats.read_array_header_1_0 if formats.read_magic(file) == (1, 0) else None
    shape, _, dtype = (read_header or formats.read_array_header_2_0)(file)
    if dtype.hasobject:
        raise pickle_error(source)
    if math.prod(shape) > MAX_CELLS or math.prod(shape) * max(dtype.itemsize, 1) > room:
        raise LitGuardError(
            f"{source}: declares the shape {shape}, more than the file holds or than the limit of "
            f"{MAX_CELLS:,} values. It is truncated or corrupt: save it again."
        )
    file.seek(0)
    return formats.read_array(file, allow_pickle=False)


def pickle_error(source: object) -> LitGuardError:
    return LitGuardError(
        f"{source}: is a pickle, which can run code and is never loaded. Export it as CSV tables or plain "
        "arrays in a .npz, or load it yourself and pass it to datamodules.GraphObject."
    )


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        with path.open("rb") as file:
            if file.read(1) == b"\x80":
                raise pickle_error(path)
    except OSError as error:
        raise LitGuardError(f"{path}: {error.strerror}. Check the path.") from None
    try:
        yield
    except LitGuardError:
        raise
    except (
        *(OSError, EOFError, ValueError, TypeError, KeyError, RuntimeError, OverflowError, SyntaxError),
        *(zipfile.BadZipFile, zlib.error, tokenize.TokenError),
    ) as error:
        cause = " ".join(str(error).split())[:80]
        raise LitGuardError(
            f"{path}: corrupt, truncated or not a NumPy file ({cause}). Save or copy it again."
        ) from None
