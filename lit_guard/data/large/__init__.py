"""Graphs that are too large to copy: their edges as 32-bit CSR, and their arrays memory-mapped."""
