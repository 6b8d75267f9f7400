"""The audit of a graph's edges: the findings, their files and their page."""
