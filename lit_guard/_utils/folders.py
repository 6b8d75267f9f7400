"""Output folders: made anew, held by one process at a time, and never overwritten."""

import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory

from filelock import FileLock, Timeout

from lit_guard.errors import LitGuardError


def numbered_folders(stem: str) -> Iterator[Path]:
    """runs/STEM, runs/STEM-2 and so on."""
    return (Path("runs") / (stem if number == 1 else f"{stem}-{number}") for number in count(1))


def fresh_folder(name: str) -> Path:
    """A new folder under runs/, even if another process wants one in the same second."""
    folders = numbered_folders(f"{name}-{time.strftime('%Y%m%d-%H%M%S')}")
    while True:
        with suppress(FileExistsError):
            (path := next(folders)).mkdir(parents=True)
            return path


def require_free(folder: Path, names: Iterable[str]) -> None:
    if folder.exists() and not folder.is_dir():
        raise LitGuardError(f"{folder}: is a file, not a folder. Choose another --out.")
    for path in (folder / name for name in names):
        if path.exists() or path.is_symlink():
            raise LitGuardError(f"{path}: exists already, and is never overwritten. Choose another --out.")


@contextmanager
def stage_files(folder: Path) -> Iterator[Path]:
    """Yield a folder to write in. Its files show in `folder` only once all are written, and overwrite none."""
    folder.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(prefix=".partial-", dir=folder) as name:
        yield Path(name)
        written = sorted(Path(name).iterdir())
        require_free(folder, (path.name for path in written))
        for path in written:
            path.rename(folder / path.name)


@contextmanager
def lock_folder(lock_file: Path, user: str) -> Iterator[None]:
    """Hold the lock file's folder against another run or sweep. The system frees it however the process ends."""
    lock_file.parent.mkdir(parents=True, exist_ok=True)
    try:
        held = FileLock(lock_file).acquire(timeout=0)
    except Timeout:
        raise LitGuardError(
            f"{lock_file.parent}: another {user} is using this folder. Wait, or choose another --out."
        ) from None
    with held:
        yield
