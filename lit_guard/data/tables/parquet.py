"""A Parquet file or a folder of them, with every column of every part."""

from pathlib import Path
from typing import Any
from uuid import UUID

from lit_guard.data.limits import require_table_size
from lit_guard.data.tables.frames import FrameTable
from lit_guard.data.tables.libraries import import_for, parsing
from lit_guard.data.tables.shards import shards_of
from lit_guard.data.tables.text import MAX_BYTES, MAX_DOCUMENT_BYTES, MAX_EXPANSION
from lit_guard.errors import LitGuardError

_UNNAMED_INDEX = ("__index_level_0__", "__null_dask_index__")


def read_parquet(path: Path) -> FrameTable:
    datasets, arrow = import_for("pyarrow.dataset", path), import_for("pyarrow", path)
    if any((path / name).is_dir() for name in ("_delta_log", ".hoodie", "metadata")):
        raise LitGuardError(
            f"{path}: is a Delta, Hudi or Iceberg table, whose files also hold deleted rows. Export it as Parquet."
        )
    with parsing(path, "a Parquet file"):
        # A folder named like a file may have parts in plain folders too.
        entries = shards_of(path) if path.is_dir() else [path]
        files = [file for its in entries for file in (sorted(its.rglob("[!._]*")) if its.is_dir() else [its])]
        files = [file for file in files if file.is_file()]
        # In nanoseconds, Spark's 9999-12-31 would overflow into the past.
        dataset = datasets.dataset(
            list(map(str, files)),
            format=datasets.ParquetFileFormat(coerce_int96_timestamp_unit="ms"),
            partitioning="hive",
            partition_base_dir=str(path),
        )
        require_table_size(path, dataset.count_rows(), len(dataset.schema))
        room = min(
            MAX_BYTES, max(MAX_DOCUMENT_BYTES, MAX_EXPANSION * sum(its.stat().st_size for its in files))
        )
        parts = []
        for fragment in dataset.get_fragments():
            part = _read_part(arrow, path, fragment, room)
            room -= part.nbytes
            for name, value in datasets.get_partition_keys(fragment.partition_expression).items():
                if name not in part.column_names:
                    part = part.append_column(name, arrow.repeat(value, len(part)))
            parts.append(part)
        table = parts[0] if len(parts) == 1 else _concatenate(arrow, parts)
        parts.clear()
        frame = table.to_pandas(integer_object_nulls=True, date_as_object=False)
    if index := [name for name in _UNNAMED_INDEX if name in frame.columns]:
        frame = frame.set_index(index[0]).rename_axis(None)
    return FrameTable(frame, str(path), path.name)


def _read_part(arrow: Any, path: Path, fragment: Any, room: int) -> Any:
    batches = []
    # In small batches: a value that is stored once may stand for any number of bytes.
    for batch in fragment.to_batches(batch_size=2048, batch_readahead=1):
        batches.append(batch)
        if (room := room - batch.nbytes) < 0:
            raise LitGuardError(
                f"{path}: unpacks past the limit of {MAX_BYTES >> 30} GB, or of {MAX_EXPANSION} times its "
                "size. If the file is sound, export fewer columns."
            )
    table = arrow.Table.from_batches(batches, fragment.physical_schema).combine_chunks()
    batches.clear()
    while any(arrow.types.is_struct(field.type) for field in table.schema):
        table = table.flatten()
    for index, field in enumerate(table.schema):
        stored = getattr(field.type, "storage_type", field.type)
        if stored == arrow.binary(16):
            texts = [its and str(UUID(bytes=its)) for its in table[index].cast(stored).to_pylist()]
            table = table.set_column(index, field.name, arrow.array(texts, arrow.string()))
    return table


def _concatenate(arrow: Any, parts: list[Any]) -> Any:
    """Join the parts by their columns' names. A column whose types have nothing in common becomes text."""
    parts = [_with_range_index(arrow, part).replace_schema_metadata() for part in parts]
    for name in dict.fromkeys(name for part in parts for name in part.column_names):
        schemas = [arrow.schema([its.schema.field(name)]) for its in parts if name in its.column_names]
        try:
            arrow.unify_schemas(schemas, promote_options="permissive")
        except arrow.ArrowException:
            parts = [
                part.cast(
                    arrow.schema(
                        its.with_type(arrow.string()) if its.name == name else its for its in part.schema
                    )
                )
                for part in parts
            ]
    return arrow.concat_tables(parts, promote_options="permissive")


def _with_range_index(arrow: Any, part: Any) -> Any:
    """Add the named index of consecutive numbers that pandas stores only as its first and last."""
    for index in (part.schema.pandas_metadata or {}).get("index_columns", ()):
        if isinstance(index, dict) and index["name"] not in (None, *part.column_names):
            numbers = range(index["start"], index["stop"], index["step"])
            if len(numbers) == len(part):
                part = part.add_column(0, index["name"], arrow.array(numbers))
    return part
