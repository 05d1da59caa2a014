"""Which test to run next: the one whose result is worth most to the next plan."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, Literal

import numpy as np
import pandas as pd

from torchdemand.analysis.draws import Fitted, price_column
from torchdemand.analysis.experiments.design import design_experiment
from torchdemand.analysis.experiments.media_value import lift_tests_by_value
from torchdemand.analysis.experiments.price_value import price_tests_by_value
from torchdemand.analysis.future import NoPlanError, periods_per_year
from torchdemand.analysis.media.channels import media_terms
from torchdemand.errors import DataError, check_count

_LEAST_GROUPS = 4


def next_experiment(
    fit: Fitted,
    total: float | None = None,
    periods: int | None = None,
    *,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    longest: int | None = None,
    noise: float | None = None,
    costs: Any = "recent",
    treated: int | Literal["half"] | None = None,
) -> pd.DataFrame:
    """Channels, or products, by what a test would be worth to the next plan, best first.

    There is a row per `channel`. Its `test` is to "pause", "double" or "start" it in the `treated`
    regions. `value` is how much more the budget is expected to earn once the result is known,
    and `cost` what the test itself forgoes. Both are in the target's units, or are revenue if it
    has a value. `periods` is how long the test must run to halve the uncertainty of its `lift`,
    which it measures with a `standard_error`, and `spend_change` is its total over them.
    `uncertainty_cut` is the share of that uncertainty which it would remove.

    A model of prices has a row for each `item` of the twenty largest. Its test is to "raise" or
    "cut" the price by `price_change`. `value` and `cost` are then profit, and `lift` is a share.

    Args:
        fit: a sampler's fit, with two or more paid channels, or of prices in several stores.
        total: the next budget; by default the last year's rate of spend.
        periods: the plan's length, by default a year.
        bounds: the least and most of that budget, in currency, for single channels only.
        longest: the most periods that a test may run, by default half a year. A price test runs
            for half of that.
        noise: the standard deviation of two halves' difference in one period, in the units of
            `value`. It implies `treated="half"`, whose default is from the fit's residuals.
        costs: what media will cost: "recent" for the last quarter in which each channel ran,
            "average" for all the data, or by channel the cost of one impression. For prices, the
            products' costs per unit.
        treated: how many groups `design_experiment` is to choose, by default a quarter. "half" is
            a random half of the market, as a mix with under four regions always takes.
    """
    year, panel = periods_per_year(fit), fit.panel
    periods = check_count("periods", year if periods is None else periods)
    longest = check_count("longest", max(year // 2, 1) if longest is None else longest)
    for name, value in (("total", total), ("noise", noise)):
        if value is not None and not 0 < value < np.inf:
            raise ValueError(f"{name} must be a positive number, not {value}.")

    def designed() -> Any:
        count: Any = max(len(panel.groups) // 4, 1) if treated is None else treated
        count = len(panel.groups) // 2 if count == "half" else count
        length = max(min(longest // 2, panel.shape[1] // 6), 1)
        return design_experiment(panel, fit.model.targets[0], length, count, seed=0)

    if not media_terms(fit.model) and price_column(fit.model) is not None:
        if isinstance(costs, str):
            raise NoPlanError("A model with no media is tested on its prices, which needs costs=.")
        if total or bounds or noise:
            raise ValueError("total, bounds and noise are for media, and not for prices.")
        table = price_tests_by_value(fit, designed(), periods, costs)
    else:
        design = None
        if noise is None and treated not in (None, "half"):
            design = designed()
        elif noise is None and treated is None and len(panel.groups) >= _LEAST_GROUPS:
            with suppress(DataError):  # too little history to rehearse a test
                design = designed()
        table = lift_tests_by_value(fit, design, (total, periods, bounds), longest, noise, costs)
    return table.sort_values("value", ascending=False)
