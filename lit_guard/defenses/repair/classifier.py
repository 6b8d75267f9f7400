"""Class probabilities from a node's own vector. No edge enters the fit, so no forged edge can bend it."""

import torch
from torch import Tensor
from torch.nn import functional as F

_RIDGE = 1.0
_SHARPNESS = torch.cat([torch.zeros(1), torch.logspace(-0.5, 2, 26)])
_CALIBRATION_NODES = 5000


def held_out_probabilities(vectors: Tensor, labels: Tensor, num_classes: int) -> Tensor:
    """Return probabilities [N, classes] from a ridge regression on the nodes whose label is not -1.

    Each of those nodes gets the prediction of the fit that leaves it out, which has a closed form. So a
    labelled node's probabilities are no sharper, and no more often right, than any other node's. They are
    calibrated on those nodes: useless features give even probabilities.
    """
    known = labels >= 0
    x, targets = vectors[known].double(), F.one_hot(labels[known], num_classes).double()
    targets -= targets.mean(0)
    inverse = torch.linalg.inv(x.T @ x + _RIDGE * torch.eye(x.size(1)))
    scores = vectors @ (inverse @ (x.T @ targets)).float()
    leverage = ((x @ inverse) * x).sum(1, keepdim=True)
    scores[known] = ((scores[known] - leverage * targets) / (1 - leverage)).float()
    nodes = known.nonzero().view(-1)
    nodes = nodes[:: 1 + len(nodes) // _CALIBRATION_NODES]
    losses = torch.stack([F.cross_entropy(scale * scores[nodes], labels[nodes]) for scale in _SHARPNESS])
    return (_SHARPNESS[losses.argmin()] * scores).softmax(1)
