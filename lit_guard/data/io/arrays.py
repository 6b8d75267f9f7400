"""NumPy, SciPy, Matrix Market and MATLAB files, read without unpickling or trusting a declared size."""

import io
import math
import re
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
from lit_guard.data.tables.formats import TEXT, suffix_of
from lit_guard.data.tables.frames import as_text
from lit_guard.data.tables.libraries import parsing
from lit_guard.data.tables.text import TextFile, decompress
from lit_guard.errors import LitGuardError

ARRAYS = (".npz", ".npy", ".mtx", ".mat")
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


class MatFile(Archive):
    """The variables of a MATLAB file. Nodes that are counted from 1 there come counted from 0."""

    def __init__(self, path: Path) -> None:
        from scipy.io import loadmat, matlab, whosmat

        self.path, self.used = path, set()
        with parsing(path, "a MATLAB file"), path.open("rb") as file:
            if matlab.matfile_version(file)[0] == 2:
                raise LitGuardError(
                    f"{path}: is in MATLAB's HDF5 format, which is not read. Save it with -v7."
                )
            for _, shape, kind in whosmat(file):
                require_size(
                    path, max(shape, default=0), 1 if kind in ("sparse", "logical") else min(shape, default=0)
                )
            variables = loadmat(file, simplify_cells=True)
            # SuiteSparse keeps its matrix in a struct.
            fields = {
                name: its
                for value in variables.values()
                if isinstance(value, dict)
                for name, its in value.items()
            }
            self._arrays = {
                name: _from_matlab(value)
                for name, value in (fields | variables).items()
                if not name.startswith("__") and not isinstance(value, dict)
            }
        self.names = list(self._arrays)

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self:
            return super().__getitem__(name)
        self.used.add(name)
        return self._arrays[name]

    def count_from_zero(self, names: list[str]) -> bool:
        """Shift these arrays of nodes, unless one has a 0 and so was not written in MATLAB. Return whether so."""
        lists = {
            name: its for name in names if (its := self._arrays[name]).dtype.kind in "iuf" and its.max() > 1
        }
        shift = bool(lists) and all(its.min() > 0 for its in lists.values())
        self._arrays |= {
            name: its.astype(np.int64) - shift for name, its in lists.items() if not (its % 1).any()
        }
        return shift


def _from_matlab(value: Any) -> Any:
    if sparse.issparse(value):
        value = value.tocsc()
        value.check_format(full_check=True)
        return value
    value = np.atleast_1d(np.asarray(value, dtype=object if isinstance(value, list) else None))
    # The rows of a character matrix are padded to one length.
    return np.char.rstrip(value) if value.dtype.kind == "U" else value


def open_archive(path: Path) -> Archive | None:
    """Return the named arrays in a file, or None if its format holds one array alone."""
    return MatFile(path) if suffix_of(path) == ".mat" else Archive(path) if zipfile.is_zipfile(path) else None


def is_array_file(path: Path) -> bool:
    """Return whether a file holds arrays: by its suffix, or by Matrix Market's banner."""
    if suffix_of(path) not in TEXT or not path.is_file():
        return suffix_of(path) in ARRAYS
    with decompress(path) as file:
        return b"%matrixmarket" in file.read(32).lower()


def _read_matrix_market(path: Path) -> Any:
    from scipy.io import mminfo, mmread

    with TextFile(path).open() as file:
        # Network Repository writes the banner with one %, and SciPy takes no blank line before the sizes.
        text = re.sub(r"(?i)\A\s*%+MatrixMarket", "%%MatrixMarket", file.read())
    content = (re.sub(r"\n\s*\n", "\n", text).rstrip() + "\n").encode()
    with parsing(path, "a Matrix Market file"):
        rows, columns, entries, layout, *_ = mminfo(io.BytesIO(content))
        require_size(path, max(rows, columns), 1 if layout == "coordinate" else min(rows, columns))
        if entries > len(content):
            raise ValueError(f"it declares {entries:,} entries")
        return mmread(io.BytesIO(content))


def read_array(path: Path) -> Any:
    """Return the one dense or sparse array in a file."""
    if suffix_of(path) in (".mtx", *TEXT):
        return _read_matrix_market(path)
    if (archive := open_archive(path)) is None:
        with _reading(path), path.open("rb") as file:
            return _read_array(str(path), file, path.stat().st_size)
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
