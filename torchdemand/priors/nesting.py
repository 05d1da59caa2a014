"""The parents of one level of a tree prior in the level above."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn


class Nesting(nn.Module):
    """Each node's parent, axis by axis. An axis given as None is the same at both levels."""

    def __init__(self, parents: Sequence[np.ndarray | None]) -> None:
        super().__init__()
        self.sizes = [None if index is None else int(index.max()) + 1 for index in parents]
        for axis, index in enumerate(parents):
            tensor = None if index is None else torch.from_numpy(index.astype(np.int64))
            self.register_buffer(f"parent{axis}", tensor, persistent=False)

    def parents(self, axis: int) -> Tensor:
        """The index of each node's parent along one axis."""
        return getattr(self, f"parent{axis % len(self.sizes)}")

    def down(self, x: Tensor) -> Tensor:
        """Give each node its parent's value."""
        for axis in reversed(range(-len(self.sizes), 0)):
            x = self.down_along(axis, x, axis)
        return x

    def up(self, x: Tensor) -> Tensor:
        """Sum over each parent's children."""
        for axis in range(-len(self.sizes), 0):
            x = self.up_along(axis, x, axis)
        return x

    def down_along(self, axis: int, x: Tensor, dim: int) -> Tensor:
        """`down` for one `axis`, which is dimension `dim` of `x`."""
        return x if self.sizes[axis] is None else x.index_select(dim, self.parents(axis))

    def up_along(self, axis: int, x: Tensor, dim: int) -> Tensor:
        """`up` for one `axis`, which is dimension `dim` of `x`."""
        size, shape = self.sizes[axis], list(x.shape)
        if size is None:
            return x
        shape[dim] = size
        return x.new_zeros(shape).index_add_(dim, self.parents(axis), x)
