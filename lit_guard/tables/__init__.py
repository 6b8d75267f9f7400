"""Reads text tables however people saved them, in time linear in their size."""

from lit_guard.tables.numbers import Numbers, is_number, read_matrix
from lit_guard.tables.table import Block, Table, canonical, read_lines, unescaped

__all__ = ["Block", "Numbers", "Table", "canonical", "is_number", "read_lines", "read_matrix", "unescaped"]
