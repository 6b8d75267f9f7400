"""Finds a published file in the data folder or the cache, and downloads it once if it is in neither."""

import hashlib
import logging
from dataclasses import dataclass
from pathlib import Path

from lit_guard._utils.console import progress, say
from lit_guard._utils.files import atomic_path, cache_folder, lock_for
from lit_guard.errors import LitGuardError

GNNGUARD = "https://raw.githubusercontent.com/mims-harvard/GNNGuard/88ab8ff58f769d33172626d45050264eb3737b11/Datasets"
PROGNN = "https://raw.githubusercontent.com/ChandlerBang/Pro-GNN/90e11956bf8145dc2ff441fc9923bc95b535f289"
METTACK = "https://raw.githubusercontent.com/danielzuegner/gnn-meta-attack/982d900d05f19f0bd061b8d4988310bd7baa5f91/data"
#: Seconds to wait for a connection, and then for each piece of the answer.
TIMEOUT = (4, 15)


@dataclass(frozen=True)
class PublishedFile:
    """A file with a fixed content.

    Attributes:
        name: Its path under the data folder.
        url: Where it is published.
        checksum: Its SHA-256, or "git:" and its Git blob id; None if its reader checks it.
    """

    name: str
    url: str
    checksum: str | None

    def fetch(self, root: Path | None) -> Path:
        """Return the file's path. `root` is only read."""
        cached = cache_folder() / "downloads" / self.name
        if root is not None and (root / self.name).exists():
            return self._verify(root / self.name)
        try:
            if not cached.exists():
                with lock_for(cached):
                    if not cached.exists():
                        self._download(cached, root)
        except OSError as error:
            raise LitGuardError(
                f"{cached.parent}: cannot store {cached.name} ({error.strerror}). "
                "Set LIT_GUARD_CACHE to a folder that can be written."
            ) from None
        return self._verify(cached)

    def _verify(self, path: Path) -> Path:
        if not self._matches(path):
            raise LitGuardError(
                f"{path}: corrupt or truncated (its checksum is not the published one). "
                f"Delete it to have it downloaded again, or replace it with {self.url}"
            )
        return path

    def _matches(self, path: Path) -> bool:
        if self.checksum is None:
            return True
        is_blob = self.checksum.startswith("git:")
        try:
            digest = hashlib.sha1(b"blob %d\0" % path.stat().st_size) if is_blob else hashlib.sha256()
            with path.open("rb") as file:
                found = hashlib.file_digest(file, lambda: digest).hexdigest()
            return found == self.checksum.removeprefix("git:")
        except OSError as error:
            raise LitGuardError(f"{path}: {error.strerror}. Make it a file that can be read.") from None

    def _download(self, path: Path, root: Path | None) -> None:
        import pooch
        import requests

        say(f"Downloading {self.url}")
        logger = pooch.get_logger()
        level = logger.level
        logger.setLevel(logging.WARNING)
        try:
            with atomic_path(path) as partial, progress(what=path.name, unit="B") as bar:
                bar.unit_scale = True
                # tqdm refuses to be a truth value until it has a total, which pooch then sets.
                bar.total = 1
                downloader = pooch.HTTPDownloader(progressbar=bar, timeout=TIMEOUT, chunk_size=2**16)
                pooch.retrieve(self.url, None, partial.name, partial.parent, downloader=downloader)
                if not self._matches(partial):
                    raise LitGuardError(
                        f"{self.name}: what {self.url} sent is corrupt or truncated (wrong checksum), "
                        "and was not kept. Try again."
                    )
        except requests.RequestException as error:
            cause = "no connection" if error.response is None else f"HTTP {error.response.status_code}"
            searched = " or ".join(str(folder) for folder in (root, cache_folder() / "downloads") if folder)
            raise LitGuardError(
                f"{self.name} is not in {searched}, and downloading {self.url} failed ({cause}). Put the "
                "file there (LIT_GUARD_DATA names the data folder), or run --config demo.yaml, which needs "
                "no download."
            ) from None
        finally:
            logger.setLevel(level)
