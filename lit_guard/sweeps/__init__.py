"""Runs a grid of experiments, a folder for each, on local cores, GPUs or a Ray cluster."""
