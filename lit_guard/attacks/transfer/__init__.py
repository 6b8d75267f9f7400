"""Attacks that train a model of their own, and attack that."""
