"""Advertisers whose sales no built-in model fits exactly, with one common trouble or several."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.signal

from torchdemand.errors import check_count, choose, one_of
from torchdemand.simulate import funnels
from torchdemand.simulate.simulation import Simulation, mondays, weekly_table
from torchdemand.simulate.timing import YEAR, fading_shocks

_CHANNELS = ["tv", "search", "social", "print"]
_ALWAYS_ON = np.array([False, True, True, False])
_SEARCH, _PRINT = _CHANNELS.index("search"), _CHANNELS.index("print")
_NOISE = 0.025
_LEAST_WEEKS = 26
_WEEKS_AFTER_TEST = 4


@dataclass(frozen=True)
class _World:
    """How a world departs from the clean one. Sizes are relative to the baseline."""

    media_share: float = 0.2
    drift: float = 0.0  # the standard deviation of the baseline's weekly step
    growth: float = 1.0  # the last week's size divided by the first's
    peak: float = 0.0
    print_budget: float | None = None  # as a share of the other channels' mean
    shocks: float = 0.0  # the standard deviation of national shocks
    regions: int = 1
    lockdown: bool = False
    per_week: int = 1  # rows
    idle: bool = False
    sale_weeks: bool = False
    scaling: bool = False
    auction: bool = False
    funnel: bool = False
    brand: bool = False


_WORLDS = {
    "clean": _World(),
    "drift": _World(drift=0.015),
    "growth": _World(growth=3.0),
    "holiday": _World(peak=0.6),
    "tiny": _World(print_budget=0.01),
    "weak": _World(media_share=0.05, drift=0.005),
    "shocks": _World(shocks=0.05, regions=8),
    "chasing": _World(shocks=0.05),
}
WORLDS = tuple(_WORLDS)
"""The names of the first eight worlds that `business` takes and describes, as a tuple."""
_WORLDS |= {
    "lockdown": _World(lockdown=True),
    "daily": _World(per_week=7),
    "idle": _World(idle=True),
    "sale_weeks": _World(sale_weeks=True),
    "scaling": _World(scaling=True),
    "auction": _World(auction=True, shocks=0.05),
    "funnel": _World(funnel=True),
    "brand": _World(brand=True, drift=0.005),
}
TROUBLES = tuple(name for name in _WORLDS if name not in ("clean", "chasing"))
"""The worlds of `business` in which the data can still identify ROI, and that can be combined."""


@dataclass(frozen=True)
class _MediaResponse:
    """Geometric adstock with no last lag, then a Hill curve."""

    decay: np.ndarray  # [channel]
    slope: np.ndarray  # [channel]
    half: np.ndarray  # [channel, region, 1] the weekly spend that earns half the ceiling
    ceiling: np.ndarray  # [channel, region, 1]
    size: np.ndarray | float = 1.0  # [region, period] what the curves' two axes scale with
    gain: np.ndarray | float = 1.0

    def __call__(self, spend: np.ndarray) -> np.ndarray:
        channels = zip(self.decay, spend, strict=True)
        adstock = [scipy.signal.lfilter([1 - decay], [1, -decay], x) for decay, x in channels]
        power = (np.array(adstock) / self.half / self.size) ** self.slope[:, None, None]
        return self.gain * self.ceiling * power / (1 + power)


@dataclass(frozen=True)
class _Business:
    spend: np.ndarray  # [channel, region, week]
    response: funnels.Paths
    expected: np.ndarray  # [region, week] sales before noise
    sales: np.ndarray
    controls: dict[str, np.ndarray]


def business(world: str | Iterable[str], *, weeks: int = 156, seed: int = 0) -> Simulation:
    """Weekly `sales`, and spend on tv, search, social and print, in one world or several at once.

    Search and social are always on, in waves; tv and print come in flights. Nothing was spent
    before the first week. Media explain a fifth of sales, the baseline has a mild season, and the
    noise is 2.5% of sales. Each seed has its own budgets, curves and returns, and its best channel
    returns three to six times as much as its worst. `truth` has each channel's `roi`, `decay` and
    Hill `slope`.

    The worlds other than "clean" each have something wrong:

    - "drift": the baseline is a random walk of 1.5% a week.
    - "growth": the baseline and the budgets triple together.
    - "holiday": spend is aimed at a sharp yearly peak of +60%.
    - "tiny": print has 1% of another channel's budget.
    - "weak": media explain a twentieth, and the baseline walks by 0.5% a week.
    - "shocks": eight of `region` share national shocks, which search spend follows.
    - "chasing": the same in one region, where only an experiment can tell the two apart.
    - "lockdown": sales fall by 30 to 60% for two to four months and settle up to 15% lower, and
      spend is cut meanwhile.
    - "daily": a row for each `date`. Sales, search and social share a weekday pattern.
    - "idle": the largest channel does nothing, and in half of the seeds another too.
    - "sale_weeks": the column `sale` marks weeks of unequal size, and spend rises with that size.
    - "scaling": a stronger season, and effects that rise and fall with the baseline.
    - "auction": search buys a share of the `queries`, which follow shocks in demand. That share is
      reset every few months, and may pause.
    - "funnel": tv raises `queries`, and so search spend, and some of those queries lead to sales.
      Its `roi` counts all of that, over its own spend.
    - "brand": tv also has a slow effect, with a half-life of 10 to 40 weeks.

    Args:
        world: one of these names, or a list of them.
        weeks: the length of the data, at least 26.
        seed: the same one gives the same data.
    """
    drawn = _draw(world, weeks, seed)
    columns = {"sales": drawn.sales} | dict(zip(_CHANNELS, drawn.spend, strict=True))
    names = [f"region {index + 1}" for index in range(len(drawn.sales))]
    is_daily = drawn.sales.shape[1] > weeks
    dates = pd.date_range(mondays(1)[0], periods=7 * weeks) if is_daily else mondays(weeks)
    frame = weekly_table(columns | drawn.controls, dates, region=names)
    frame = frame.rename(columns={"week": "date"} if is_daily else {})
    frame = frame if len(names) > 1 else frame.drop(columns="region")
    roi = drawn.response.whole_effects(drawn.spend) / drawn.spend.sum((1, 2))
    curves: Any = drawn.response.direct
    truth = {"roi": roi, "decay": curves.decay, "slope": curves.slope}
    return Simulation(frame, pd.DataFrame(truth, pd.Index(_CHANNELS, name="channel")))


def lift_test(
    world: str, channel: str = "search", *, length: int = 26, weeks: int = 156, seed: int = 0
) -> pd.DataFrame:
    """An experiment on `business(world, weeks=weeks, seed=seed)`, as a row for `lift_tests`.

    One of two twins of the business stops the channel for `length` weeks, and their sales are
    compared until the data end, four weeks later. The twins share the baseline, but each has noise
    of its own, so the lift is off by about its standard error.

    The columns are `channel`, `start`, `end`, `measured_until`, `lift` and `standard_error`.

    Args:
        world: one of `WORLDS`, as given to `business`.
        channel: the one that stops: "tv", "search", "social" or "print".
        length: for how many weeks it stops, at most `weeks - 4`.
        weeks: as given to `business`.
        seed: as given to `business`.
    """
    one_of("world", world, WORLDS)
    drawn, index = _draw(world, weeks, seed), _CHANNELS.index(one_of("channel", channel, _CHANNELS))
    stop = weeks - _WEEKS_AFTER_TEST
    if check_count("length", length) > stop:
        raise ValueError(f"length can be at most {stop} in {weeks} weeks, not {length}.")
    start, stopped = stop - length, drawn.spend.copy()
    stopped[index, :, start:stop] = 0
    if np.array_equal(stopped, drawn.spend):
        raise ValueError(f"{channel!r} did not run in the test's weeks. Raise length.")
    lift = (drawn.response(drawn.spend) - drawn.response(stopped)).sum(0)
    error = _NOISE * np.linalg.norm(np.array([drawn.expected, drawn.expected - lift])[..., start:])
    rng, dates = np.random.default_rng([seed, WORLDS.index(world), 1 + index]), mondays(weeks)
    test = {
        "channel": channel,
        "start": dates[start],
        "end": dates[stop - 1],
        "measured_until": dates[-1],
        "lift": rng.normal(lift.sum(), error),
        "standard_error": error,
    }
    return pd.DataFrame([test])


def _draw(names: str | Iterable[str], weeks: int, seed: int) -> _Business:
    names = [names] if isinstance(names, str) else list(names)
    world = _combined([choose("world", name, _WORLDS) for name in names])
    rows = world.per_week
    week = np.arange(check_count("weeks", weeks, _LEAST_WEEKS) * rows) / rows
    rng = np.random.default_rng([seed, *sorted({list(_WORLDS).index(name) for name in names})])

    size = 1e5 / rows * rng.lognormal(0, 0.6, (world.regions, 1))
    growth = world.growth ** (week / week[-1])
    season = rng.uniform(0.04, 0.1) * np.sin(2 * np.pi * (week / YEAR + rng.random()))
    season *= 3 if world.scaling else 1
    holiday = rng.uniform(46, 50)
    walk = rng.normal(0, world.drift / rows**0.5, len(week)).cumsum()
    shock = fading_shocks(rng, weeks).repeat(rows)
    baseline = size * growth * (1 + season) * (1 + world.peak * _yearly_bump(week, holiday, 1.5))
    baseline *= np.exp(walk + world.shocks * shock)

    patterns = [_always_on if always else _flights for always in _ALWAYS_ON]
    relative_spend = np.array([[pattern(rng, weeks) for _ in size] for pattern in patterns])
    relative_spend = relative_spend.repeat(rows, -1)
    relative_spend *= size * growth * rng.lognormal(0, 0.15, relative_spend.shape)
    if world.peak:
        # Campaigns start ahead of the peak, and outlast it.
        lead, boost = rng.uniform([0, 0.5], [2, 1.5], (len(_CHANNELS), 2)).T[..., None, None]
        campaigns = _yearly_bump(week, holiday - lead, 3)
        relative_spend += boost * relative_spend.mean(-1, keepdims=True) * campaigns
    if world.auction:
        shares = np.array([funnels.bids(rng, weeks) for _ in size])
        relative_spend[_SEARCH] = size * growth * shares.repeat(rows, -1)
    elif world.shocks:
        relative_spend[_SEARCH] *= np.exp(0.3 * shock)
    controls = _disturb(rng, world, week, baseline, relative_spend)

    scales = (growth / growth.mean(), baseline / baseline.mean(1, keepdims=True))
    spend, direct = _media(rng, world, relative_spend, baseline.sum(), scales * world.scaling)
    response = _paths(rng, world, spend, direct, baseline / growth)
    if response.organic is not None:
        spend[_SEARCH] *= response.queries(spend[funnels.TV])
        controls["queries"] = response.recorded_queries(rng, spend[funnels.TV]) * size * growth
    expected = baseline + response(spend).sum(0)
    sales = expected * rng.normal(1, _NOISE * (2 if rows > 1 else 1), expected.shape)
    return _Business(spend, response, expected, sales, controls)


def _combined(worlds: list[_World]) -> _World:
    clean, changes = asdict(_World()), dict[str, Any]()
    for world in worlds:
        own = {name: x for name, x in asdict(world).items() if x != clean[name]}
        changes |= {name: max(x, changes.get(name, x)) for name, x in own.items()}
    return _World(**changes)


def _disturb(
    rng: np.random.Generator,
    world: _World,
    week: np.ndarray,
    baseline: np.ndarray,
    spend: np.ndarray,
) -> dict[str, np.ndarray]:
    """Change both in place by what moves them together. Returns the columns that record any."""
    if world.lockdown:
        start = round(rng.uniform(0.15, 0.75) * week[-1])
        end, recovery = start + rng.integers(8, 17), rng.choice([1e-9, 1e-9, 3, 6])
        low, settled = rng.uniform([0.4, 0.85], [0.7, 1])
        after = low + (settled - low) * ((week - end + 1e-9) / recovery).clip(0, 1)
        baseline *= np.where(week < start, 1, after)
        spend[..., (start <= week) & (week < end)] *= rng.uniform(0, 0.4, (len(spend), 1, 1))
    if world.per_week > 1:
        pattern = np.resize(np.r_[0.85, rng.uniform(0.85, 1.1, 4), 1.3, 1.1], len(week))
        baseline *= pattern
        spend[_ALWAYS_ON] *= pattern
    if not world.sale_weeks:
        return {}
    weeks = int(week[-1]) + 1
    sizes = (rng.random(weeks) < 0.08) * rng.lognormal(np.log(0.25), 0.5, weeks)
    baseline *= 1 + sizes[week.astype(int)]
    spend *= 1 + rng.uniform(0, 3, (len(spend), 1, 1)) * sizes[week.astype(int)]
    return {"sale": np.broadcast_to(1 * (sizes[week.astype(int)] > 0), baseline.shape)}


def _media(
    rng: np.random.Generator,
    world: _World,
    relative_spend: np.ndarray,
    baseline: float,
    scales: tuple[np.ndarray, ...],
) -> tuple[np.ndarray, _MediaResponse]:
    """Spend in the pattern of `relative_spend`, and curves that give media their share of sales."""
    count, regions = len(_CHANNELS), len(relative_spend[0])
    rank = rng.permutation([-0.5, 0.5, *rng.uniform(-0.5, 0.5, count - 2)])
    roi = 4 ** rng.random() * rng.uniform(3, 6) ** rank
    budget = rng.uniform(1, 3, count)
    if world.print_budget:
        budget[_PRINT] = world.print_budget * np.delete(budget, _PRINT).mean()
    budget *= baseline * world.media_share / (1 - world.media_share) / (budget @ roi)
    spend = relative_spend * (budget / relative_spend.sum((1, 2)))[:, None, None]

    decay, slope = rng.uniform(0.1, 0.8, count), rng.uniform(0.8, 2, count)
    usual = spend.mean(-1, keepdims=True, where=spend > 0)
    half = usual * rng.uniform(0.5, 1.5, (count, 1, 1))
    ceiling = usual * rng.lognormal(0, 0.2, (count, regions, 1))
    unscaled = _MediaResponse(
        decay ** (1 / 4 if world.per_week > 1 else 1), slope, half, ceiling, *scales
    )
    if world.idle:
        roi[[budget.argmax(), *rng.integers(count, size=rng.integers(2))]] = 0
    factor = budget * roi / unscaled(spend).sum((1, 2))
    return spend, replace(unscaled, ceiling=ceiling * factor[:, None, None])


def _paths(
    rng: np.random.Generator,
    world: _World,
    spend: np.ndarray,
    direct: _MediaResponse,
    demand: np.ndarray,
) -> funnels.Paths:
    organic, tv = None, spend[funnels.TV]
    if world.auction or world.funnel:
        organic = demand / demand.mean(1, keepdims=True) * rng.lognormal(0, 0.02, demand.shape)
    paths, own = funnels.Paths(direct, organic, 52 * world.per_week), direct(spend)[funnels.TV]
    if world.funnel:
        lift = funnels.funnel_lift(rng, tv, world.per_week)
        converts = rng.uniform(0, 1) * own.sum(1, keepdims=True) / lift(tv).sum(1, keepdims=True)
        paths = replace(paths, lift=lift, converts=converts)
    if world.brand:
        paths = replace(paths, brand=funnels.brand_stock(rng, tv, world.per_week, own))
    return paths


def _always_on(rng: np.random.Generator, weeks: int) -> np.ndarray:
    """Two cycles of six weeks to half a year, which never take spend to zero."""
    period, phase, depth = rng.uniform([6, 0, 0.3], [26, 1, 0.6], (2, 3)).T[..., None]
    return np.exp((depth * np.sin(2 * np.pi * (np.arange(weeks) / period + phase))).sum(0))


def _flights(rng: np.random.Generator, weeks: int) -> np.ndarray:
    """Bursts of two to six weeks, each with its own weight, and pauses of three to ten."""
    count = weeks // 5 + 4
    weights = np.c_[rng.lognormal(0, 0.35, count), np.zeros(count)]
    lengths = rng.integers([2, 3], [7, 11], (count, 2))
    return weights.ravel().repeat(lengths.ravel())[rng.integers(12) :][:weeks]


def _yearly_bump(week: np.ndarray, centre: float | np.ndarray, width: float) -> np.ndarray:
    distance = (week - centre + YEAR / 2) % YEAR - YEAR / 2
    return np.exp(-0.5 * (distance / width) ** 2)
