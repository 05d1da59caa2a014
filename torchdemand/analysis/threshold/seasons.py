"""The yearly cycle and the seasonal effects that a `CyclicSeason` term estimated."""

import math

import numpy as np
import pandas as pd
import scipy.special
import torch
from torch import Tensor

from torchdemand.analysis.draws import LEVEL, Draws, Fitted, by_series, term_of
from torchdemand.inference.gibbs.threshold.cycle import CELLS, CycleEvidence
from torchdemand.inference.gibbs.threshold.griddy import midpoints


def seasonal_evidence(fit: Fitted) -> pd.DataFrame:
    """Whether each series has a yearly cycle, and how strong its seasons are.

    There is a row per series, with its keys and the cycle's `amplitude`. `bayes_factor_no_cycle` is
    the Savage-Dickey ratio: below 1 favours a cycle. `peak` is the season in which the cycle is
    highest. `variance_ratio` is the noise variance over that of the weeks' own effects, so a small
    value means strong recurring spikes.

    Args:
        fit: of a `ThresholdPricing`, or another model with a `CyclicSeason`.
    """
    (name, term), model = term_of(fit, "cycle"), fit.model
    batch, draws = model.prepare(fit.panel), Draws.of(fit)
    season = batch.terms[name]["season"]
    seasons = torch.nn.functional.one_hot(season, term.seasons).to(batch.target)
    counts = batch.observed.to(seasons) @ seasons
    grid, is_learned = midpoints(4 * CELLS, seasons), term.amplitude.has_learned_prior

    def quantities(_: slice) -> Tensor:
        predictor = model(batch)
        noise = model.likelihood._variance(predictor).sqrt()[..., :1]
        sums = ((batch.target - predictor) * batch.observed) @ seasons + counts * term.profile()
        evidence = CycleEvidence(term, sums, counts, noise)
        under_prior = evidence(grid).logsumexp(-1)
        # A learned prior scale can shrink the cycle to nothing, so the test fixes the scale at 1.
        tested = evidence(grid, 1.0).logsumexp(-1) if is_learned else under_prior
        log_ratios = [math.log(len(grid)) - under_prior, tested - under_prior]
        cycle = [term.amplitude.in_units(term.amplitude()), term.peak()]
        variances = [noise[..., 0] ** 2, term.week.moments()[1][..., 0] ** 2]
        return torch.stack(log_ratios + cycle + variances, 1)

    values = draws.map(quantities, batch.target.numel())
    amplitude, peak, noise, weeks = values[:, 2:].mean(0)
    # The log of each hypothesis' marginal likelihood over the fitted model's, up to a constant.
    without, with_cycle = scipy.special.logsumexp(values[:, :2], 0)
    factor = np.exp(without - with_cycle) if len(values) > 1 else np.nan
    table = {
        "bayes_factor_no_cycle": factor,
        "amplitude": amplitude,
        "peak": (peak - 0.5) % term.seasons + 0.5,
        "variance_ratio": noise / weeks,
    }
    return by_series(fit, pd.DataFrame(table))


def seasonal_profiles(fit: Fitted, *, level: float = LEVEL) -> pd.DataFrame:
    """Each season's shock to the predictor: the cycle plus the week's own effect.

    The columns are the series' keys, `season`, `mean`, `lower` and `upper`.

    Args:
        fit: of a `ThresholdPricing`, or another model with a `CyclicSeason`.
        level: the probability that each central interval holds, between 0 and 1.
    """
    term = term_of(fit, "cycle")[1]
    size = term.week.shape.numel()

    def profiles(_: slice, block: slice) -> Tensor:
        return term.week.in_units(term.profile()).flatten(1)[:, block]

    table = Draws.of(fit).intervals(profiles, size, size, level)
    return by_series(fit, table, season=term.week.dims["season"])
