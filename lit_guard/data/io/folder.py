"""Tells a graph's files apart by their names."""

import re
from pathlib import Path

from lit_guard._utils.console import format_list
from lit_guard.data.io.arrays import ARRAYS
from lit_guard.data.io.graph_files import GRAPH_FILES
from lit_guard.data.io.neighbour_lists import ADJACENCY_LISTS
from lit_guard.data.tables.formats import JSON_LINES, PARQUET, TEXT, WORKBOOKS, is_table_folder, suffix_of
from lit_guard.data.tables.layout import name_words
from lit_guard.errors import LitGuardError, nearest

TABLES: tuple[str, ...] = (*TEXT, *PARQUET, *WORKBOOKS, *JSON_LINES, ".json", *ADJACENCY_LISTS)
TABLES += (".edges", ".edgelist", ".cites", ".content", ".clu")
PICKLES = (".pkl", ".pickle", ".gpickle", ".pt", ".pth", ".joblib")
UNREAD = (
    ".xls",
    ".ods",
    ".feather",
    ".arrow",
    ".orc",
    ".avro",
    ".dot",
    ".gv",
    ".tgf",
    ".lgl",
    ".metis",
    ".h5",
    ".db",
    ".zip",
)
#: The whole names, which come first, and the words that give a longer name its role.
_STEMS = {
    "edges": ("edges", "edge", "edgelist", "edge_list", "edge_index", "adjlist"),
    "graph": ("graph", "adj", "adjacency", "adj_full", "adj_matrix", "adjacency_matrix"),
    "nodes": ("nodes", "node", "nodelist", "node_list"),
    "features": ("features", "feats", "x"),
    "labels": ("labels", "label", "y", "class_map"),
    "split": ("split", "splits"),
}
_WORDS = {
    "edges": "edge edgelist link relationship relation rel transaction transfer payment interaction follow friendship "
    "citation cite connection call message",
    "nodes": "node nodelist vertex vertice account user customer entitie entity paper people person member client "
    "device wallet content",
    "features": "feature feat embedding attribute",
    "labels": "label classe target",
    "split": "split mask",
}
#: What GraphSAINT and GRB call their splits.
_SPLIT_FILES = ("role.json", "index.npz")
_ROLE_OF_WORD = {word: role for role, words in _WORDS.items() for word in words.split()}


def _stem(name: str) -> str:
    return "split" if name in _SPLIT_FILES else Path(name.lower().removesuffix(".gz")).stem


def role_of(name: str) -> str | None:
    """Return what a file or a sheet holds, by the last telling word of its name: `user_links.csv` has edges."""
    if name.endswith(".clu"):  # A partition by Pajek.
        return "labels"
    for role, stems in _STEMS.items():
        if _stem(name) in stems:
            return role
    found = [its for word in name_words(name) if (its := _ROLE_OF_WORD.get(word.removesuffix("s")))]
    if "edges" in found and found[-1] != "edges":
        return None
    # As in Geom-GCN's node_feature_label.txt.
    return "nodes" if {"features", "labels"} <= set(found) else found[-1] if found else None


def _is_data(entry: Path) -> bool:
    if entry.name.startswith((".", "~$")) or _stem(entry.name) in ("readme", "license"):
        return False
    if entry.is_dir():
        return (entry.suffix.lower() in PARQUET or role_of(entry.name) is not None) and is_table_folder(entry)
    is_named = suffix_of(entry) or any(_stem(entry.name) in stems for stems in _STEMS.values())
    return bool(is_named) and entry.is_file() and suffix_of(entry) in (*TABLES, *ARRAYS, *GRAPH_FILES)


class Folder:
    """The data files of a folder, and which of them have been taken.

    Args:
        path: The folder, or a file in it. The folder may then hold other graphs too.
    """

    def __init__(self, path: Path) -> None:
        self.is_whole = path.is_dir() and not is_table_folder(path)
        self.path = path if self.is_whole else path.parent
        self.taken = [] if self.is_whole else [path]
        self.files = [entry for entry in sorted(self.path.glob("*")) if _is_data(entry)]

    @property
    def unread(self) -> list[Path]:
        taken = {path.resolve() for path in self.taken}
        return [file for file in self.files if file.resolve() not in taken]

    def take_named(self, name: str | None, option: str) -> Path | None:
        """Return the file that the user named, in the current folder or in this one."""
        if name is None:
            return None
        wanted = Path(name).expanduser()
        for path in (wanted, self.path / wanted):
            if path.is_file() or is_table_folder(path):
                self.taken.append(path)
                return path
        if folders := [path for path in (wanted, self.path / wanted) if path.is_dir()]:
            raise LitGuardError(
                f"data.{option}: {folders[0]} is a folder, but not of one table's parts. Name a file."
            )
        beside = [entry.name for entry in self.path.glob("*")]
        raise LitGuardError(f"data.{option}: {name} is not in {self.path}. {nearest(wanted.name, beside)}")

    def find(self, role: str, suffixes: tuple[str, ...], by_words: bool = True) -> Path | None:
        files = [file for file in self.unread if suffix_of(file) in suffixes and role_of(file.name) == role]
        found = [file for file in files if _stem(file.name) in _STEMS[role]]
        if by_words and not found:
            # shop_edges.csv goes with shop_nodes.csv, and not with bank_nodes.csv.
            ours = _other_words(self.taken[0].name) if self.taken else None
            found = [file for file in files if _other_words(file.name) == ours]
            found = found or (files if self.is_whole or (role == "nodes" and not ours) else [])
        option = {"graph": "path", "split": "split"}.get(role, f"{role}_file")
        return self.take_one(found, option)

    def take_one(self, found: list[Path], option: str) -> Path | None:
        """Take the one file found. Of a table in several formats, prefer that of the edges, then text."""
        if len({_stem(file.name) for file in found}) == 1:
            for suffixes in (
                [suffix_of(file) for file in self.taken[:1] if suffix_of(file) in TABLES],
                (*TEXT, *ARRAYS),
            ):
                found = [file for file in found if suffix_of(file) in suffixes] or found
        if len(found) > 1 and len({re.sub(r"\d+", "", file.name) for file in found}) == 1:
            raise LitGuardError(
                f"{found[0]} and {found[1]} may be parts of one table: if so, put them in a folder of their own as "
                f"part-0, part-1 and so on. Otherwise choose one with --data.{option}."
            )
        if len(found) > 1:
            raise LitGuardError(
                f"{found[0]} and {found[1]} could both be meant. Choose one with --data.{option}."
            )
        self.taken += found
        return found[0] if found else None

    def remarks(self) -> list[str]:
        """Name the files that were not read. Beside a file, only those that seem to belong to it."""
        names = [
            file.name
            for file in self.unread
            if self.is_whole
            or any(_stem(file.name) in _STEMS[role] for role in ("nodes", "features", "labels", "split"))
        ]
        return [f"not read: {format_list(names)}"] if names else []


def _other_words(name: str) -> list[str]:
    return [word for word in name_words(_stem(name)) if word.removesuffix("s") not in _ROLE_OF_WORD]
