"""Repeated runs, sweeps, results and reports. Importing this package loads nothing heavy."""
