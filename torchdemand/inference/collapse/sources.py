"""The collapse's small inputs, side by side in one tensor.

The noise and the priors' moments come in many shapes. Broadcasting and sorting them with torch
would be half of a gradient's operations, so they are joined as they are, and read by index.
"""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchdemand.core.param import Param, substitute

Reader = Callable[[], Sequence[Tensor]]


class Sources:
    """Joins the tensors that `readers` compute from `params` as `[chain, source]`.

    `positions[reader][tensor]` has the tensor's shape, without any batch axis, and holds its
    elements' indices. Further columns given to `join` start at `size`.
    """

    def __init__(self, readers: Sequence[Reader], params: Iterable[Param], like: Tensor) -> None:
        probes, params = [], list(params)
        for chains in (1, 2):
            with substitute({p: p.start.expand(chains, *p.shape) for p in params}):
                probes.append([reader() for reader in readers])
        self._live: list[tuple[Reader, list[int]]] = []
        live: dict[tuple[int, int], Tensor] = {}
        constant: dict[tuple[int, int], Tensor] = {}
        for index, (reader, ones, twos) in enumerate(zip(readers, *probes, strict=True)):
            # What has no batch axis depends on no parameter, and is read only here.
            varies = [i for i, one in enumerate(ones) if one.shape != twos[i].shape]
            live |= {(index, i): ones[i][0] for i in varies}
            constant |= {(index, i): one for i, one in enumerate(ones) if i not in varies}
            if varies:
                self._live.append((reader, varies))
        self.positions: list[dict[int, np.ndarray]] = [{} for _ in readers]
        self.size = 0
        for (index, i), tensor in (live | constant).items():
            self.positions[index][i] = self.size + np.arange(tensor.numel()).reshape(tensor.shape)
            self.size += tensor.numel()
        self._constant = torch.cat([like.new_zeros(0), *(x.flatten() for x in constant.values())])

    def join(self, *further: Tensor) -> Tensor:
        """What the readers give now, and then the `further` columns."""
        chains, columns = len(further[0]), []
        for reader, varies in self._live:
            tensors = reader()
            columns += [tensors[i] for i in varies]
        columns = [x if x.dim() == 2 else x.reshape(len(x), -1) for x in columns]
        columns = [x if len(x) == chains else x.expand(chains, -1) for x in columns]
        return torch.cat([*columns, self._constant.detach().expand(chains, -1), *further], -1)
