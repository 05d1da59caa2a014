"""Tensors' shapes."""

from collections.abc import Sequence
from itertools import zip_longest

import torch


def broadcast_shapes(*shapes: Sequence[int]) -> torch.Size:
    """As torch's, which imports SymPy, and NumPy's, which `torch.compile` cannot always follow."""
    common = []
    for lengths in zip_longest(*(shape[::-1] for shape in shapes), fillvalue=1):
        longer = [length for length in lengths if length != 1] or [1]
        if any(length != longer[0] for length in longer):
            raise ValueError(f"The shapes {[tuple(each) for each in shapes]} do not broadcast.")
        common.append(longer[0])
    return torch.Size(common[::-1])
