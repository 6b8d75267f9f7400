"""DeepRobust's own attacks, for comparison with earlier work."""
