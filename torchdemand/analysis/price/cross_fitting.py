"""How far a plan's estimated gain is overstated, measured by planning on half of the data."""

import numpy as np

from torchdemand.analysis.draws import Fitted
from torchdemand.analysis.future import periods_per_year
from torchdemand.analysis.price.problem import PriceProblem

_BLOCK_YEARS = 4 / 52  # long enough to keep a deal together with the dip that follows it


def refit_halves(fit: Fitted) -> list[Fitted]:
    """Two refits that see the units of alternate blocks of periods, and every period's prices."""
    panel, target = fit.panel, fit.model.targets[0]
    # Periods with no units do not count, or regular gaps could leave one half empty.
    rank = (~np.isnan(panel.array(target))).any(0).cumsum()[panel.row_period] - 1
    half = rank // max(round(_BLOCK_YEARS * periods_per_year(fit)), 1) % 2
    blanked = (np.where(half == each, panel.numbers(target), np.nan) for each in (0, 1))
    return [fit.refit(panel.assign({target: units})) for units in blanked]


def optimism(halves: list[PriceProblem], plans: list[np.ndarray]) -> float:
    """The expected overstatement, from a plan's gain on its own half less that on the other half.

    That excess is halved, since it grows with the estimates' variance, which all the data halve.
    """
    excess = [
        own.gains(prices).mean() - other.gains(prices).mean()
        for own, other, prices in zip(halves, halves[::-1], plans, strict=True)
    ]
    return max(float(np.mean(excess)), 0.0) / 2
