"""One experiment: its jobs, folder, tracking and result. Importing this package loads nothing heavy."""
