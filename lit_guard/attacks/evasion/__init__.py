"""Attacks on a trained model: by its gradient, by transfer from a surrogate, and by a search."""
