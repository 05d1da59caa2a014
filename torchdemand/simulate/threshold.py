"""Brands around Table 2 of Fok, Franses and Paap."""

import numpy as np
import pandas as pd
import scipy.special
import scipy.stats

from torchdemand.simulate.simulation import Simulation, weekly_table

_MEANS = [-2.432, -1.380, -2.014]
_EFFECTS = {"size": [0.081, 0.339, 0.549], "dispersion": [0.252, -0.145, 0.220]}
_COVARIANCE = [[0.7659, 0.2307, 0.0015], [0.2307, 0.6808, 0.5496], [0.0015, 0.5496, 0.8427]]
_BURN_IN = 20


def threshold_pricing(brands: int = 12, weeks: int = 200, *, seed: int = 0) -> Simulation:
    """Weekly `units`, `price` and `feature` by `brand`. Every third brand has a yearly cycle.

    `truth` is by brand: the traits `size` and `dispersion`; the elasticities `small`, `increase`,
    `decrease` and `long_run`; the thresholds `rise` and `cut`; and `amplitude` and `peak`.

    Args:
        brands: how many series.
        weeks: the length of each series.
        seed: the same one gives the same data.
    """
    rng, size = np.random.default_rng(seed), (brands, weeks + _BURN_IN)
    traits = rng.standard_normal((brands, 2))
    means = _MEANS + traits @ list(_EFFECTS.values())
    slopes = means + rng.multivariate_normal(np.zeros(3), _COVARIANCE, brands)
    spread = 0.025**0.5
    thresholds = scipy.stats.truncnorm(-0.1 / spread, 0.3 / spread, 0.1, spread)
    rise, cut = thresholds.rvs((2, brands, 1), rng)
    persistence = rng.uniform(0.1, 0.6, brands)
    long_run = rng.normal(-2, 0.4, brands)
    amplitude = (np.arange(brands) % 3 == 0) * rng.uniform(0.2, 0.4, brands)
    peak = rng.uniform(1, 52, brands)

    feature = rng.random(size) < 0.12
    x = rng.normal(0, 0.04, size)
    x -= (rng.random(size) < 0.2 + 0.4 * feature) * rng.uniform(0.05, 0.5, size)
    change = np.diff(x, prepend=0)
    small, increase, decrease = slopes.T[..., None]
    response = small * change
    for slope, beyond, sign in ((increase, change - rise, 1), (decrease, change + cut, -1)):
        response += (slope - small) * scipy.special.expit(50 * sign * beyond) * beyond
    start = pd.Timestamp("2016-01-04") - pd.Timedelta(weeks=_BURN_IN)
    dates = pd.date_range(start, periods=size[1], freq="7D")
    week = dates.isocalendar()["week"].to_numpy(int).clip(max=52)
    season = amplitude[:, None] * np.cos(2 * np.pi * (week - peak[:, None]) / 52)
    season += (rng.standard_normal((brands, 52)) * rng.uniform(0.08, 0.2, (brands, 1)))[:, week - 1]
    noise = rng.standard_normal(size) * rng.uniform(0.15, 0.35, (brands, 1))
    y = response + season + 0.3 * feature + noise
    for t in range(1, size[1]):
        y[:, t] += persistence * y[:, t - 1] + (1 - persistence) * long_run * x[:, t - 1]

    names = pd.Index([f"b{index + 1:0{len(str(brands))}}" for index in range(brands)], name="brand")
    columns = {
        "units": np.exp(y + rng.normal(6, 0.5, (brands, 1))),
        "price": np.exp(x) * rng.uniform(1, 6, (brands, 1)),
        "feature": feature.astype(int),
    }
    kept = {name: values[:, _BURN_IN:] for name, values in columns.items()}
    truth = pd.DataFrame(traits, names, list(_EFFECTS))
    truth[["small", "increase", "decrease", "rise", "cut"]] = np.c_[slopes, rise, cut]
    truth = truth.assign(long_run=long_run, amplitude=amplitude, peak=peak)
    return Simulation(weekly_table(kept, dates[_BURN_IN:], brand=names), truth)
