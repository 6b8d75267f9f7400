"""The case study of one node: when clean, attacked and defended."""
