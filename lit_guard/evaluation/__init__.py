"""A verdict on a trained model: its scores on the clean graph, and under the worst of several attacks."""
