"""Trains the runs of several targets as one batch. On a small graph, a step's cost is mostly Python's."""
