"""Validation from a callback switches a model's mode as Lightning's own loop does."""

from torch_geometric.nn import GCN

import lit_guard


class Listening(GCN):
    """It keeps its mode under another name, as a model does that clears a cache in `train`."""

    def train(self, mode=True):
        self.heard = mode
        return super().train(mode)

    def forward(self, x, edge_index):
        assert getattr(self, "heard", True) == self.training
        return super().forward(x, edge_index)


def test_a_model_that_overrides_train_hears_of_both_switches():
    backbone = Listening(40, 8, 2, 3)
    result = lit_guard.train(
        data="Synthetic", nodes=90, features=40, classes=3, backbone=backbone, runs=1, max_epochs=3
    )
    assert result["epochs"] == 3
