"""Global attacks on the edges that do not know the defense."""
