"""Reads, merges and checks configs. Importing this package loads nothing heavy."""
