"""Digests that identify content."""

import hashlib
from collections.abc import Iterable
from typing import Any

from torch import Tensor


def digest_of_tensors(tensors: Iterable[Any]) -> str:
    digest = hashlib.sha256()
    for tensor in tensors:
        if isinstance(tensor, Tensor):
            digest.update(tensor.detach().cpu().to_dense().double().contiguous().numpy().tobytes())
    return digest.hexdigest()
