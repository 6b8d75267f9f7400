"""Reads tables however people saved them, in time linear in their size."""

from lit_guard.data.io.tables.formats import open_table
from lit_guard.data.io.tables.frames import FrameTable
from lit_guard.data.io.tables.grid import Grid, canonical, unescaped
from lit_guard.data.io.tables.layout import column_key, is_number
from lit_guard.data.io.tables.numbers import number_matrix, read_matrix
from lit_guard.data.io.tables.table import Table, read_column

__all__ = [
    "FrameTable",
    "Grid",
    "Table",
    "canonical",
    "column_key",
    "is_number",
    "number_matrix",
    "open_table",
    "read_column",
    "read_matrix",
    "unescaped",
]
