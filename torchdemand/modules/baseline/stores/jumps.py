"""Steps and outliers in the path that an item's stores share."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchdemand.modules.baseline.jumps.finding import limit_for
from torchdemand.modules.baseline.jumps.found import ALL_SERIES

_LEAST_CHANGE = 0.15  # a smaller one is left to the level
_HELD = 0.4  # of the limit is waived for a jump once found, or it would come and go
_SEASONAL = 2.0  # standard errors, at the same time of another year


def found_jumps(
    sizes: Tensor, pull: Tensor, precision: Tensor, noise: Tensor, seen: Tensor, year: int
) -> Tensor:
    """The `[2, cluster, step]` sizes of steps and outliers anew, with one more in each at most.

    `pull` is Σ⁻¹ times the residuals and `precision` is Σ⁻¹, both summed over a cluster's series,
    at a `noise` of one. Σ holds the present jumps, each with its squared size as a variance.
    """
    later = precision.flip(1, 2).cumsum(1).cumsum(2).diagonal(0, 1, 2).flip(1)
    pulls = torch.stack([pull.flip(1).cumsum(1).flip(1), pull])
    weights = torch.stack([later, precision.diagonal(0, 1, 2)]).clamp_min(1e-12)
    # What the data would say of each jump, if Σ did not hold it.
    without = (1 - sizes**2 * weights).clamp_min(1e-6)
    estimates, scores = pulls / weights, pulls / (weights * without).sqrt()
    before = seen.cumsum(1)
    inner = (before > 2) & (before[:, -1:] - before >= 2)
    allowed = torch.stack([inner & seen, seen & ~_recurs(scores[1], year)])
    scores = scores.abs() * allowed * ((estimates * noise[:, None]).abs() > _LEAST_CHANGE)
    is_held = sizes != 0
    passing = scores > limit_for(pull.shape[1]) * (1 - _HELD * is_held)
    new = scores.where(~is_held, 0)
    return estimates * (passing & (is_held | (new == new.amax((0, 2), keepdim=True))))


def _recurs(scores: Tensor, year: int) -> Tensor:
    """Whether another year stands out on the same side, give or take a step."""
    recurs = torch.zeros_like(scores, dtype=torch.bool)
    for lag in range(year - 1, scores.shape[1]) if year > 2 else ():
        if (lag + 1) % year < 3:
            recurs[:, lag:] |= scores[:, :-lag] * scores[:, lag:].sign() > _SEASONAL
            recurs[:, :-lag] |= scores[:, lag:] * scores[:, :-lag].sign() > _SEASONAL
    return recurs


def jumps_at(term: Any, position: Tensor) -> Tensor:
    """The sizes at these steps, which are zero outside the training data."""
    at = position.clamp(0, term.timeline.length - 1)
    return term.jump_sizes[:, term.clusters][..., at].double() * (at == position)


def jump_variances(term: Any, position: Tensor) -> Tensor | None:
    return jumps_at(term, position) ** 2 if term.finds_jumps else None


class FoundJumps(NamedTuple):
    term: Any

    @torch.no_grad()
    def listed(self) -> pd.DataFrame:
        """The table of `analysis.jumps`."""
        term, (days, size) = self.term, self.term.calendar
        noise = term.noise().expand(len(term.cluster), 1)
        noise = noise.new_zeros(term.by_item.shape[0], 1).index_put((term.cluster,), noise)
        changes, labels = (
            (term.jump_sizes * noise).cpu().numpy(),
            next(iter(term.by_item.dims.values())),
        )
        kind, cluster, step = changes.nonzero()
        last = days.length - 1 - size * (term.timeline.length - 1 - step)
        columns = {
            "start": days.labels[(last - size + 1).clip(0)],
            "end": days.labels[last],
            "kind": np.array(["step", "outlier"])[kind],
            "series": [ALL_SERIES if labels[each] is None else labels[each] for each in cluster],
            "change": np.expm1(changes[kind, cluster, step]),
        }
        return pd.DataFrame(columns).sort_values("start", kind="stable", ignore_index=True)
