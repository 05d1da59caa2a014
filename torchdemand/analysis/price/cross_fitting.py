"""How much a plan flatters itself, measured by planning on half of the data."""

import numpy as np

from torchdemand.analysis.draws import Fitted
from torchdemand.analysis.future import periods_per_year
from torchdemand.analysis.price.climb import Goal
from torchdemand.analysis.price.shelf import Shelf

_BLOCK_YEARS = 4 / 52  # long enough to keep a deal with its dip


def halves_of(fit: Fitted) -> list[Fitted]:
    """Refits that see the units of alternate blocks of periods, and every period's prices."""
    panel, target = fit.panel, fit.model.targets[0]
    # Periods with no units do not count, or regular gaps could leave one half empty.
    rank = (~np.isnan(panel.array(target))).any(0).cumsum()[panel.row_period] - 1
    side = rank // max(round(_BLOCK_YEARS * periods_per_year(fit)), 1) % 2
    blanked = (np.where(side == each, panel.numbers(target), np.nan) for each in (0, 1))
    return [fit.refit(panel.assign({target: units})) for units in blanked]


def optimism(shelves: list[Shelf], plans: list[np.ndarray], goal: Goal) -> float:
    """What each half promises for its own plan, less what the other half makes of that plan.

    The excess grows with the estimates' variance, of which all the data have half.
    """

    def gain(shelf: Shelf, prices: np.ndarray) -> float:
        return goal.gains(shelf, prices, shelf.units(prices)).mean()

    pairs = zip(shelves, shelves[::-1], plans, strict=True)
    excess = np.mean([gain(own, prices) - gain(other, prices) for own, other, prices in pairs])
    return max(float(excess), 0.0) / 2
