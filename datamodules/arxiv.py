"""ogbn-arxiv (Hu et al. 2020), read by the `ogb` package."""

import io
import sys
import tempfile
import zipfile
import zlib
from contextlib import redirect_stderr, redirect_stdout
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from torch import Tensor

from lit_guard._utils.files import cache_folder, lock_for
from lit_guard.data.assemble import assemble, subgraph
from lit_guard.data.conversion import dense_features, encode_labels
from lit_guard.data.datamodule import GraphDataModule
from lit_guard.data.download import PublishedFile
from lit_guard.data.graph import Graph
from lit_guard.data.io.ogb_folder import read_ogb_split
from lit_guard.data.parts import GraphParts
from lit_guard.data.tables import read_matrix
from lit_guard.errors import LitGuardError

FOLDER = "ogbn_arxiv"
# OGB publishes no checksum; the archive's own are checked as it is unpacked.
ARCHIVE = PublishedFile(
    f"{FOLDER}/arxiv.zip", "https://snap.stanford.edu/ogb/data/nodeproppred/arxiv.zip", None
)
FILES = (
    *(f"raw/{name}.csv.gz" for name in ("edge", "node-feat", "node-label", "node_year")),
    *(f"raw/num-{name}-list.csv.gz" for name in ("node", "edge")),
    *(f"split/time/{name}.csv.gz" for name in ("train", "valid", "test")),
)
LAST_YEAR = 2013


def paper_subset(years: np.ndarray) -> np.ndarray:
    """Return the 31,971 nodes that the GNNGuard paper uses."""
    return np.flatnonzero(years.reshape(-1) <= LAST_YEAR)


class Arxiv(GraphDataModule):
    """Citations among computer science papers, with 128 word-embedding features and 40 subjects.

    The data folder may hold `ogbn_arxiv/raw/` and `split/`, as OGB leaves them, or `ogbn_arxiv/arxiv.zip`.

    Args:
        full: All 169,343 papers with OGB's split by time. Otherwise the papers up to 2013, with a stratified
            10/10/80 split drawn from `seed`. Either way, a node's id is its number in OGB.
        directed: Keep the citations' direction instead of adding the reverse edges.

    Example:
        >>> from datamodules import Arxiv
        >>> data = Arxiv(full=True)
    """

    def __init__(self, full: bool = False, directed: bool = False, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.full = full
        self.directed = directed

    def load(self, task: str) -> Graph:
        # OGB's dataset classes prompt, delete their folder and pickle. The reader under them only reads.
        reader = _ogb("ogb.io.read_graph_raw")
        folder = self._folder()
        try:
            with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
                (raw,) = reader.read_csv_graph_raw(str(folder / "raw"), additional_node_files=["node_year"])
        except (OSError, EOFError, ValueError, RuntimeError, zlib.error) as error:
            cause = " ".join(str(error).split())[:80]
            raise LitGuardError(
                f"{folder / 'raw'}: a file is corrupt or truncated ({cause}). "
                "Delete the folder to have it downloaded again."
            ) from None
        labels, class_names = encode_labels(folder, read_matrix(folder / "raw" / "node-label.csv.gz"))
        features = dense_features(folder, raw["node_feat"])
        if not len(labels) == len(features) == len(raw["node_year"]):
            raise LitGuardError(
                f"{folder / 'raw'}: its files disagree on the number of nodes. Copy it again."
            )
        parts = GraphParts(str(folder), raw["edge_index"], labels, class_names, features)
        if self.full:
            parts.splits = [read_ogb_split(folder / "split" / "time", parts.num_nodes)]
        else:
            parts = subgraph(parts, paper_subset(raw["node_year"]))
        parts.log.remarks.append("OGB's split" if self.full else f"papers up to {LAST_YEAR}")
        self.remarks = parts.log.remarks
        return assemble(parts, self.seed, directed=self.directed)

    def evaluate(self, predicted: Tensor) -> float:
        """Return the score that OGB's evaluator gives the test nodes, from every node's class index, [N]."""
        graph = self.clean()
        truth, guess = graph.y[graph.test_mask], predicted.cpu().view(-1)[graph.test_mask]
        evaluator = _ogb("ogb.nodeproppred").Evaluator("ogbn-arxiv")
        return float(evaluator.eval({"y_true": truth[:, None], "y_pred": guess[:, None]})["acc"])

    def _folder(self) -> Path:
        if self.root and all((self.root / FOLDER / name).exists() for name in FILES):
            return self.root / FOLDER
        folder = cache_folder() / FOLDER
        with lock_for(folder):
            if not folder.exists():
                _unpack(ARCHIVE.fetch(self.root), folder)
        return folder


def _unpack(path: Path, folder: Path) -> None:
    with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
        try:
            with zipfile.ZipFile(path) as archive:
                archive.extractall(scratch, [f"arxiv/{name}" for name in FILES])
        except (zipfile.BadZipFile, KeyError, EOFError, zlib.error):
            raise LitGuardError(
                f"{path}: corrupt or truncated. Delete it to have it downloaded again."
            ) from None
        (Path(scratch) / "arxiv").rename(folder)


def _ogb(module: str) -> ModuleType:
    """Import part of `ogb`, which asks the network for its latest version if it can import `outdated`."""
    modules: dict[str, Any] = sys.modules
    outdated = modules.get("outdated")
    modules["outdated"] = None
    try:
        return import_module(module)
    except ImportError:
        raise LitGuardError(
            "Arxiv needs the ogb package. Install it: pip install 'lit-guard[arxiv]'"
        ) from None
    finally:
        del modules["outdated"]
        if outdated is not None:
            modules["outdated"] = outdated
