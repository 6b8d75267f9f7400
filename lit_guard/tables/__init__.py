"""Reads text tables however people saved them, in time linear in their size."""

from lit_guard.tables.layout import is_number
from lit_guard.tables.numbers import Numbers, read_matrix
from lit_guard.tables.table import Block, Table, canonical, read_column, unescaped

__all__ = ["Block", "Numbers", "Table", "canonical", "is_number", "read_column", "read_matrix", "unescaped"]
