"""The threshold pricing model of Fok, Franses and Paap."""

from collections.abc import Iterable, Mapping

import pandas as pd

from torchdemand import modules
from torchdemand.core.former import formerly
from torchdemand.core.prior import Prior
from torchdemand.data.frames import accepts_column_numbers
from torchdemand.data.panel import Panel
from torchdemand.errors import check_flag, choose
from torchdemand.models.parts import likelihood_for, sampler_for, with_user_terms
from torchdemand.modules import Likelihood, Model, Term
from torchdemand.modules.baseline.drift import Drift
from torchdemand.modules.term import Pooling


class ThresholdPricing(Model):
    """`log units = intercept + season + G(Δ log price) + lags + controls + noise`.

    The lags are of units and of price. Every series has its own coefficients. G has one slope for
    small changes, one for large rises and one for large cuts, and those are regressed on the
    series' traits. The paper's model is `baseline="fixed", shrink=False`.

    Args:
        panel: the training data.
        units: the column of units sold. Absent or zero units are masked.
        price: the column of prices paid, all positive.
        controls: other drivers, such as promotion flags. Text columns get an effect per level.
        traits: a table with the panel's group or item columns, and a column per trait.
        categorical: numeric columns whose values are levels, each with an effect of its own.
        sharpness: how abruptly the slope turns at a threshold, per log price: a number or a prior.
        largest_threshold: the upper limit of both thresholds, as a change in log price.
        period: for numbered time, the periods in a year; by default 52.
        priors: replacements for default priors; see `Model`.
        likelihood: "student_t" for outliers, or a likelihood object.
        terms: further terms, by name.
        baseline: "moving" lets each series' level drift, and "fixed" holds it.
        shrink: let the season shrink to nothing, and pool the controls and the lagged terms across
            the stores that sell an item.
    """

    default_method = "gibbs"

    @formerly(baseline="fixed", shrink=False)
    @accepts_column_numbers("units", "price")
    def __init__(
        self,
        panel: Panel,
        units: str,
        price: str,
        controls: Iterable[str] | None = None,
        traits: pd.DataFrame | None = None,
        *,
        categorical: Iterable[str] | None = None,
        sharpness: float | Prior = 50.0,
        largest_threshold: float = 0.4,
        period: float | None = None,
        priors: Mapping[str, Prior] | None = None,
        likelihood: str | Likelihood = "gaussian",
        terms: Mapping[str, Term] | None = None,
        baseline: str = "moving",
        shrink: bool = True,
    ) -> None:
        moving = choose("baseline", baseline, {"moving": True, "fixed": False})
        pooling: Pooling = "partial_item" if check_flag("shrink", shrink) else "none"
        second_level = pd.DataFrame() if traits is None else traits
        parts: dict[str, Term] = {
            "intercept": modules.Intercept(),
            "price": modules.SmoothTransition(
                price, sharpness=sharpness, traits=second_level, largest_threshold=largest_threshold
            ),
            "lag": modules.ErrorCorrection(price, pooling=pooling),
            "season": modules.CyclicSeason(period, shrink=shrink),
        }
        if controls or categorical:
            parts["controls"] = modules.Controls(controls, categorical=categorical, pooling=pooling)
        if moving and "baseline" not in (terms or {}):
            parts["baseline"] = Drift()
        errors = likelihood_for(likelihood, units, log=True, by_size=False, mask_zeros=True)
        super().__init__(panel, errors, with_user_terms(parts, terms), priors=priors)
        self.default_method = sampler_for(errors)
