"""A retailer that advertises in bursts across regions."""

import numpy as np
import pandas as pd
import scipy.signal

from torchdemand.simulate.simulation import Simulation, mondays, weekly_table

_LAGS = 8
_CHANNELS = pd.DataFrame(
    {
        "budget": [0.10, 0.04, 0.04, 0.04],  # share of base sales, in a week when the channel is on
        "ceiling": [0.30, 0.20, 0.12, 0.0],  # share of base sales at saturation
        "decay": [0.6, 0.15, 0.35, 0.4],
        "shape": [1.4, 0.9, 1.1, 1.0],
        "scale": [0.9, 1.1, 1.3, 1.0],
    },
    index=pd.Index(["tv", "search", "social", "print"], name="channel"),
)


def marketing_mix(
    regions: int = 8, weeks: int = 156, *, noise: float = 0.04, seed: int = 0
) -> Simulation:
    """Weekly `sales` by `region`, with a `price` and spend on tv, search, social and print.

    Print does nothing. Regions differ about tenfold in size.
    `truth` has each channel's `roi`, `decay` and curve.

    Args:
        regions: how many. With 1 the table still has its `region` column.
        weeks: the length of each series.
        noise: the errors' standard deviation, as a share of base sales.
        seed: the same one gives the same data.
    """
    rng = np.random.default_rng(seed)
    base = 1e5 * rng.lognormal(0, 0.8, (regions, 1))
    price = 5 * rng.lognormal(0, 0.05, (regions, weeks))
    wave = np.sin(2 * np.pi * np.arange(weeks) * 7 / 365.25 + 1)
    season = 0.08 * wave * rng.normal(1, 0.15, (regions, 1))
    relative = 1 + season - rng.normal(0.2, 0.03, (regions, 1)) * (price - 5)
    sales = base * (relative + noise * rng.standard_normal((regions, weeks)))
    columns, returns = {"price": price}, []
    for name, (spend, effect) in advertising(rng, regions, weeks).items():
        columns[name] = base * spend
        sales += base * effect
        returns.append((base * effect).sum() / columns[name].sum())
    names = [f"region {index + 1}" for index in range(regions)]
    frame = weekly_table({"sales": sales} | columns, mondays(weeks), region=names)
    return Simulation(frame, _CHANNELS.assign(roi=returns))


def advertising(
    rng: np.random.Generator, regions: int, weeks: int
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Each channel's spend and effect, `[region, week]`, as shares of base sales."""
    channels = {}
    for name, channel in _CHANNELS.iterrows():
        relative_spend = _flights(rng, regions, weeks) * rng.lognormal(0, 0.4, (regions, weeks))
        weights = channel["decay"] ** np.arange(_LAGS)
        adstock = scipy.signal.lfilter(weights / weights.sum(), 1, relative_spend)
        curve = 1 - np.exp(-((adstock / channel["scale"]) ** channel["shape"]))
        effect = channel["ceiling"] * np.abs(rng.normal(1, 0.2, (regions, 1))) * curve
        channels[str(name)] = channel["budget"] * relative_spend, effect
    return channels


def _flights(rng: np.random.Generator, regions: int, weeks: int) -> np.ndarray:
    """Bursts of three to six weeks, with pauses of three to eight."""
    lengths = rng.integers([3, 3], [7, 9], (regions, weeks // 6 + 3, 2)).reshape(regions, -1)
    runs = [np.repeat(np.arange(len(each)) % 2 == 0, each) for each in lengths]
    return np.array([run[rng.integers(12) :][:weeks] for run in runs], dtype=float)
