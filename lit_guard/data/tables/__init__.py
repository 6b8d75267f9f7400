"""Reads tables however people saved them, in time linear in their size."""

from lit_guard.data.tables.base import BaseTable, canonical, id_key, unescape
from lit_guard.data.tables.formats import open_table
from lit_guard.data.tables.frames import FrameTable
from lit_guard.data.tables.layout import column_key, is_number
from lit_guard.data.tables.numbers import number_matrix, read_matrix
from lit_guard.data.tables.text_table import TextTable, read_column

__all__ = [
    "BaseTable",
    "FrameTable",
    "TextTable",
    "canonical",
    "column_key",
    "id_key",
    "is_number",
    "number_matrix",
    "open_table",
    "read_column",
    "read_matrix",
    "unescape",
]
