"""Attacks on the training labels."""
