"""A quick fit of the pulls and rivalries of `shares.py`, which then shape a model's features."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdemand.core.component import constant
from torchdemand.core.minimize import minimize
from torchdemand.data.panel import Panel
from torchdemand.modules.price.shares import GroupSums, Shelf, bend_line, bend_of, usual_units

_MOST_CELLS = 120_000
_BLOCKS_A_YEAR = 4  # each series has a level of its own in each
_LEAST_VARIANCE = 1e-3  # of a cell's log units
_STEPS = (12, 20, 60)
# Normal priors: the mean and spread of a common value, and the spread of an item's or a group's.
_LOG_SLOPE, _LIFT, _BEND = (0.9, 1.0, 0.3), (0.3, 0.5, 0.2), (0.0, 1.5, 0.0)
_STORE, _GROUP = (2.5, 1.5, 0.0), (1.0, 1.5, 0.6)  # the logit of what leaves a group
# What a cut adds that no rival loses, as from stocking up, and the dips that follow.
_STOCKED, _DIP, _RIVALS_DIP = (0.0, 1.0, 0.1), (0.0, 0.5, 0.0), (0.0, 0.2, 0.0)


@torch.enable_grad()
def fit_shares(
    panel: Panel, units: Tensor, shelf: Shelf, flags: Tensor, groups: np.ndarray
) -> list[np.ndarray]:
    """By item: its `[flag, item]` lifts, slope, bend, `[level, item]` rivalries, and `inside`.

    The loss is the gamma quasi-likelihood, which suits amounts and counts alike. `units` is NaN
    where it does not count.
    """
    kept, first = _sample(panel)
    item, of_item = torch.from_numpy(panel.series_item[kept]), torch.from_numpy(groups)
    rivals = GroupSums(panel.series_group[kept], groups[:, panel.series_item[kept]])
    bent = bend_of(shelf.price) - bend_line(shelf, panel.series_item) * shelf.price
    units, price, bent, cut, listed, flags = (
        x[..., kept, first:]
        for x in (units, shelf.price, bent, shelf.regular - shelf.price, shelf.listed, flags)
    )
    seen, units = ~units.isnan(), units.nan_to_num(0.0)
    length = max(round(panel.timeline.periods_per_year / _BLOCKS_A_YEAR), 6)
    block = torch.arange(units.shape[1], device="cpu") // length

    def by_block(values: Tensor) -> Tensor:
        return values.new_zeros(len(values), int(block[-1]) + 1).index_add(1, block, values)

    seen = seen & (by_block(units) > 0)[:, block]
    counts, is_whole = by_block(seen.double()), not (units % 1).any()

    def precision_at(logs: Tensor) -> Tensor:
        """`[series]`, of a cell. Stores share their shocks, so each further one adds less."""
        ratios = units * (-logs).exp() * seen
        errors = (ratios / (by_block(ratios) / counts)[:, block] - 1).where(seen, 0)
        of_counts = seen.sum(1) / units.sum(1).clamp_min(1e-9) * is_whole
        variance = (
            errors.clamp_max(3).square().sum() - seen.sum(1).double() @ of_counts
        ) / seen.sum()
        stores = len(set(panel.series_group[kept]))
        return 1 / (variance.clamp_min(_LEAST_VARIANCE) * stores**0.5 + of_counts)

    every = torch.arange(len(panel.items), device="cpu")
    top = _STORE if len(groups) > 1 else (*_GROUP[:2], 0.0)
    by_item = [_LOG_SLOPE, _BEND, _STOCKED, _DIP, _RIVALS_DIP, _BEND, *[_LIFT] * len(flags)]
    priors = [*by_item, top, *[_GROUP] * (len(groups) - 1)]
    members = torch.stack([*[every] * len(by_item), *of_item])
    mean, spread, own = constant(priors).T[..., None]

    def values_of(z: Tensor) -> list[Tensor]:
        """From standard normals, `[prior, common and then own]`."""
        values = mean + spread * z[:, :1] + own * z[:, 1:].gather(1, members)
        leaves = values[len(by_item) :].sigmoid()
        rivalry = leaves.flip(0).cumprod(0).flip(0) / leaves * (1 - leaves)
        lifts = values[len(by_item) - len(flags) : len(by_item)]
        inside = 1 - values[5].sigmoid() * (1 - rivalry.sum(0).mean())
        return [lifts, -values[0].exp(), values[1].sigmoid(), rivalry, inside, *values[2:5]]

    def predictor(z: Tensor) -> Tensor:
        lifts, slope, bend, rivalry, inside, stocked, dip, rivals_dip = (
            each[..., item, None] for each in values_of(z)
        )
        pull = slope * (price + bend * bent) + (lifts * flags).sum(0)
        taken = (rivalry * rivals.index(pull, weights * listed, inside)).sum(0)
        later = pad(dip * cut - rivals_dip * taken, (2, 0))
        return (pull - taken + stocked * cut + later[:, :-2] + later[:, 1:-1]) * seen

    def objective(x: Tensor) -> tuple[Tensor, Tensor]:
        logs = predictor(moved := z + x.requires_grad_() * steps)
        levels = by_block(units * (-logs).exp()).where(counts > 0, 1).log()
        loss = precision @ ((counts * levels).sum(1) + logs.sum(1)) + moved.square().sum() / 2
        return loss.detach(), torch.autograd.grad(loss, x)[0]

    def step_sizes() -> Tensor:
        """About each value's posterior spread, if the others were known."""
        logs, common = predictor(z), torch.zeros_like(spread)
        for row in range(len(z)):
            (nudge := torch.zeros_like(z))[row, 0] = 0.01
            slopes = 100 * (predictor(z + nudge) - logs)
            squares = slopes.square().sum(1) - (by_block(slopes) ** 2 / counts.clamp_min(1)).sum(1)
            common[row] = precision @ squares
        each = common * (own / spread) ** 2 / (1 + members.amax(1, keepdim=True))
        return (1 + torch.cat([common, each.expand(-1, len(every))], 1)).rsqrt()

    z = constant(np.zeros((len(priors), 1 + len(every))))
    weights = usual_units(units, seen, 0 * cut)
    for most in _STEPS:  # weights, precisions and steps depend on the fit
        logs = predictor(z)
        weights, precision = usual_units(units, seen, logs), precision_at(logs)
        steps, options = step_sizes(), {"maxiter": most, "ftol": 0, "gtol": 0.02, "maxcor": 30}
        z = z + steps * minimize(objective, 0 * z, method="L-BFGS-B", options=options)[0]
    return [each.numpy() for each in values_of(z)[:5]]


def _sample(panel: Panel) -> tuple[np.ndarray, int]:
    """The series of evenly spaced stores, and the first period, that keep the fit quick."""
    stores, (series, periods) = len(panel.groups), panel.shape
    count = int(np.clip(_MOST_CELLS * stores // (series * periods), 1, stores))
    kept = np.flatnonzero(np.isin(panel.series_group, np.arange(count) * stores // count))
    length = max(_MOST_CELLS // len(kept), round(panel.timeline.periods_per_year))
    return kept, max(periods - length, 0)
