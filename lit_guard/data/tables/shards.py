"""A table that is a folder of parts, as Spark, Dask and warehouses write it."""

import re
from collections.abc import Iterator
from pathlib import Path

from lit_guard.data.tables.text import MAX_DOCUMENT_BYTES, Text, TextFile, read_chunks
from lit_guard.errors import LitGuardError

MAX_DEPTH = 10
_PART = r"(part|chunk|shard|{name})[-_.]?\d|part-|data_\d|\d{{3}}|\d+\.|[0-9a-f]{{8}}[-0-9a-f]"
_NO_PART = re.compile(r"[._]|manifest|readme", re.IGNORECASE)


def shards_of(folder: Path, depth: int = 0) -> Iterator[Path]:
    """Yield the files with data, also from folders such as `year=2024`. Numbers in names count as numbers."""

    def natural_order(entry: Path) -> list[str]:
        return [word.zfill(20) if word.isdecimal() else word for word in re.split(r"(\d+)", entry.name)]

    for entry in sorted(folder.glob("*"), key=natural_order):
        if entry.is_dir() and "=" in entry.name and depth < MAX_DEPTH:
            yield from shards_of(entry, depth + 1)
        elif not _NO_PART.match(entry.name):
            yield entry


def first_shard(folder: Path) -> Path | None:
    """Return a folder's first part, if all its files are named like the parts of one table."""
    pattern = re.compile(_PART.format(name=re.escape(folder.stem)), re.IGNORECASE)
    files = list(shards_of(folder))
    # 2024_nodes.csv and 2024_edges.csv are two tables.
    words = {re.sub(r"[0-9a-f]{4,}|[\d\W_]", "", file.name.lower()) for file in files}
    is_table = len(words) == 1 and all(pattern.match(file.name) and file.is_file() for file in files)
    is_named = files and (
        files[0].name[0].isalpha() or not re.search(r"[g-z]{3}", files[0].name.split(".")[0])
    )
    return files[0] if is_table and is_named else None


def join_shards(folder: Path, encoding: str | None, has_headers: bool = True) -> Text:
    """Return the lines of all the text files. A header that each one repeats is kept once."""
    texts, size = [], 0
    for file in shards_of(folder):
        if file.parent != folder:
            raise LitGuardError(
                f"{folder}: keeps a column in the names of folders such as {file.parent.name}, which is read only "
                "for Parquet. Export it as Parquet, or without partitions."
            )
        if (size := size + sum(map(len, read_chunks(file)))) > MAX_DOCUMENT_BYTES:
            raise LitGuardError(
                f"{folder}: its parts are past the limit of {MAX_DOCUMENT_BYTES >> 20} MB. Export it as Parquet."
            )
        with TextFile(file, encoding).open() as lines:
            texts += [text.rstrip("\n") + "\n"] if (text := lines.read()).strip() else []
    headers = [text.partition("\n")[0] for text in texts]
    if has_headers and len({frozenset(re.split(r"[,;\t|]", its)) for its in headers}) == 1:
        if len(set(headers)) > 1:
            raise LitGuardError(
                f"{folder}: its parts have their columns in different orders. Export it again."
            )
        texts[1:] = [text.partition("\n")[2] for text in texts[1:]]
    elif (
        has_headers and len(names := {its for its in headers if re.fullmatch(r"\D*(id|source)\D*", its)}) > 1
    ):
        raise LitGuardError(f"{folder}: its parts have {len(names)} different headers. Export it again.")
    return Text("".join(texts))
