"""Tells links from random pairs, with no example of a forged link.

The links are taken as a mixture: a share that is drawn like random pairs, and the rest, whose density over that
of random pairs is log-linear in the evidence.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.optimize import minimize
from scipy.special import expit
from torch import Tensor

_MAX_SAMPLE = 50_000
_SHARE_RANGE = (0.01, 0.99)


@dataclass(frozen=True, eq=False)
class Mixture:
    """A fitted mixture. `share` is the share of the links that look like random pairs."""

    weight: Tensor
    bias: float
    share: float

    def log_ratio(self, evidence: Tensor) -> Tensor:
        """Return the log-likelihood ratio of a real link to a random pair, for evidence [..., kinds]."""
        return evidence @ self.weight + self.bias


def fit_mixture(links: Tensor, non_edges: Tensor, share: float | None = None) -> Mixture:
    """Fit to the evidence [L, kinds] of links and of random pairs. `share` is estimated unless given."""
    if not len(links) or not len(non_edges):
        return Mixture(torch.zeros(links.size(1)), 0.0, share or _SHARE_RANGE[0])
    links, non_edges = (part[:: 1 + len(part) // _MAX_SAMPLE] for part in (links, non_edges))
    if share is None:
        plain = _fit(links, non_edges, 1e-9)
        # Half of all random pairs lie under their median, and hardly a real link does (Storey 2002).
        median = plain.log_ratio(non_edges).median() + 1e-6
        under = [(plain.log_ratio(part) <= median).float().mean() for part in (links, non_edges)]
        share = float((under[0] / under[1]).clamp(*_SHARE_RANGE))
    return _fit(links, non_edges, share)


def _fit(links: Tensor, non_edges: Tensor, share: float) -> Mixture:
    """Logistic regression whose odds are share + (1 − share) · exp(w · evidence + b)."""
    evidence = torch.cat([links, non_edges]).double().numpy()
    centre, spread = evidence.mean(0), evidence.std(0) + 1e-4
    x = np.column_stack([(evidence - centre) / spread, np.ones(len(evidence))])
    is_link = np.arange(len(x)) < len(links)
    # Both sides weigh as much as the links, against a standard normal prior on the parameters.
    mass = np.where(is_link, 1, len(links) / len(non_edges))

    def loss(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        real = x @ parameters + math.log1p(-share)
        odds = np.logaddexp(real, math.log(share))
        value = mass @ (np.logaddexp(0, odds) - is_link * odds) + parameters @ parameters / 2
        return value, (mass * (expit(odds) - is_link) * np.exp(real - odds)) @ x + parameters

    found = minimize(loss, np.zeros(x.shape[1]), jac=True, method="L-BFGS-B").x
    weight = found[:-1] / spread
    return Mixture(torch.from_numpy(weight).float(), float(found[-1] - weight @ centre), share)
