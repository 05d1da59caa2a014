"""Keeping a sampler's draws in bounded memory."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from torchdemand.core.param import Param
from torchdemand.inference.target import Values

_SAMPLED_ENTRIES = 1000
_MOST_JOINT_DRAWS = 2000
MOST_JOINT_NUMBERS = 80_000_000
_PENDING_NUMBERS = 1_000_000


def monitored(param: Param) -> Tensor:
    """The flat indices of the elements whose draws are all kept: a sample, if it is `bulky`."""
    entries = param.entries
    if param.bulky and len(entries) > _SAMPLED_ENTRIES:
        chosen = np.random.default_rng(0).choice(len(entries), _SAMPLED_ENTRIES, replace=False)
        return entries[torch.from_numpy(np.sort(chosen)).to(entries.device)]
    return entries


class Recorder:
    """Keeps every draw of the monitored elements.

    If a parameter is too large for that to cover it, the recorder also keeps its running moments,
    and thinned draws of all parameters. The thinning interval, `stride`, doubles whenever there are
    too many of those draws.
    """

    def __init__(self, params: Mapping[str, Param]) -> None:
        self.params = {name: param for name, param in params.items() if not param.auxiliary}
        self.entries = {name: monitored(param) for name, param in self.params.items()}
        bulky = [name for name, param in self.params.items() if param.bulky]
        self.large = [name for name in bulky if len(self.entries[name]) == _SAMPLED_ENTRIES]
        self.size = sum(param.shape.numel() for param in self.params.values())
        #: How many draws a kernel may hold before they must be added.
        self.most_pending = max(_PENDING_NUMBERS // (4 * self.size), 1) if self.large else None
        self.length, self.stride = 0, 1
        self._traces: dict[str, list[Tensor]] = {name: [] for name in self.params}
        self._joint: list[Values] = []
        self._sums: dict[str, tuple[Tensor, ...]] = {}

    def add(self, draws: Values) -> None:
        """Record further draws, `[chain, draw, *shape]`."""
        chains, count = next(iter(draws.values())).shape[:2]
        for name, pieces in self._traces.items():
            flat = draws[name].reshape(chains, count, -1)
            pieces.append(flat.index_select(-1, self.entries[name]) if name in self.large else flat)
        for name in self.large:
            # Sums about the first draw keep the variance from being a difference of large numbers.
            flat = draws[name].flatten(0, 1).double()
            if name not in self._sums:
                self._sums[name] = flat[0].clone(), *flat.new_zeros(2, *flat.shape[1:])
            origin, total, squares = self._sums[name]
            for row in flat:
                centred = row - origin
                total += centred
                squares.addcmul_(centred, centred)
        most_joint = max(min(_MOST_JOINT_DRAWS, MOST_JOINT_NUMBERS // self.size) // chains, 2)
        for index in range(count if self.large else 0):
            if (self.length + index) % self.stride == 0:
                self._joint.append({name: draws[name][:, index].clone() for name in self.params})
                if len(self._joint) > most_joint:
                    self._joint = self._joint[::2]
                    self.stride = 2 * self.stride
        self.length, self.chains = self.length + count, chains

    def traces(self) -> Values:
        """`[chain, draw, monitored element]`."""
        monitored = {}
        for name, pieces in self._traces.items():
            whole = self.params[name].unwrapped(torch.cat(pieces, 1))
            self._traces[name] = [whole]
            is_masked = name not in self.large and self.params[name].mask is not None
            monitored[name] = whole.index_select(-1, self.entries[name]) if is_masked else whole
        return monitored

    def draws(self) -> Values:
        """Whole draws of every parameter, `[chain, draw, *shape]`."""
        if self.large:
            kept = self._joint
            return {name: torch.stack([each.pop(name) for each in kept], 1) for name in self.params}
        return {
            name: torch.cat(pieces, 1).reshape(self.chains, self.length, *self.params[name].shape)
            for name, pieces in self._traces.items()
        }

    def moments(self) -> Values:
        """Each large parameter's mean and standard deviation, `[2, *shape]`."""
        count = self.length * self.chains
        moments = {}
        for name, (origin, total, squares) in self._sums.items():
            variance = (squares - total**2 / count).clamp_min(0) / max(count - 1, 1)
            moments[name] = torch.stack([origin + total / count, variance.sqrt()])
        return moments
