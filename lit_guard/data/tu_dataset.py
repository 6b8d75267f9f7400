"""The base of the named sets of graphs from the TU collection (Morris et al. 2020)."""

import zipfile
from pathlib import Path
from typing import Any, ClassVar

from lit_guard._utils.files import atomic_path, cache_folder
from lit_guard.data.datamodule import GraphDataModule
from lit_guard.data.download import PublishedFile
from lit_guard.data.graph import Graph
from lit_guard.data.io.locate import Source
from lit_guard.data.io.tu_set import read_tu_set
from lit_guard.data.loading import Loaded, load
from lit_guard.data.options import Options
from lit_guard.errors import LitGuardError

URL = "https://www.chrsmrrs.com/graphkerneldatasets"
_FILES = ("graph_indicator", "graph_labels", "node_labels", "A")
_MAX_BYTES = 2**26


class TUGraphs(GraphDataModule):
    """A set of graphs whose features are the nodes' labels. Each stratified fold is a task.

    Args:
        folds: The number of folds. Each is tested once, with the next for validation and the others for training.
    """

    _name: ClassVar[str]
    _graphs: ClassVar[int]

    def __init__(self, folds: int = 10, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.folds, self._options = folds, Options(folds=folds)
        self._loaded: Loaded | None = None

    def tasks(self) -> list[str]:
        return [f"fold {number}" for number in range(1, self.folds + 1)]

    def load(self, task: str) -> Graph:
        if self._loaded is None:
            edges = self._find_files()
            self._loaded = load(
                Source(read_tu_set(edges, self._options, node_labels_only=True)), self._options, self.seed
            )
            if (count := len(self._loaded.graph.examples("predict")[0])) != self._graphs:
                raise LitGuardError(
                    f"{edges.parent}: holds {count:,} graphs, but {self._name} has {self._graphs:,}. Replace it."
                )
        return self._loaded.graph_of(task, self.seed)

    def _find_files(self) -> Path:
        """Return the file of edges, in the folder where PyG's `TUDataset` keeps it, or else from a download."""
        edges = Path("tu", self._name, "raw", f"{self._name}_A.txt")
        if self.root is not None and (self.root / edges).exists():
            return self.root / edges
        edges = cache_folder() / "downloads" / edges
        if not edges.exists():
            archive = PublishedFile(f"tu/{self._name}.zip", f"{URL}/{self._name}.zip", None).fetch(self.root)
            try:
                with zipfile.ZipFile(archive) as files:
                    for name in (f"{self._name}_{part}.txt" for part in _FILES):
                        with (
                            files.open(f"{self._name}/{name}") as file,
                            atomic_path(edges.with_name(name)) as path,
                        ):
                            path.write_bytes(file.read(_MAX_BYTES))
            except (zipfile.BadZipFile, KeyError, OSError) as error:
                raise LitGuardError(
                    f"{archive}: cannot be unpacked ({error}). Delete it to have it downloaded again."
                ) from None
        return edges
