"""What a defense reports about a graph."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

from torch import Tensor


class Findings(NamedTuple):
    """It goes to the terminal, `result.json` and W&B.

    Attributes:
        metrics: Numbers by name, which are averaged over the runs.
        sentences: What they suggest.
        members: The outputs for every node of each model in an ensemble, to be scored on the test nodes.
    """

    metrics: Mapping[str, float] = MappingProxyType({})
    sentences: tuple[str, ...] = ()
    members: Mapping[str, Tensor] = MappingProxyType({})
