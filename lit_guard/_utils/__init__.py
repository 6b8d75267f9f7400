"""Helpers with no knowledge of graphs. Nothing here is promised."""
