"""Attacks on single nodes."""
