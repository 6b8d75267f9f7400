"""A fixed suite of attacks for any defense, and how ours fared in it."""
