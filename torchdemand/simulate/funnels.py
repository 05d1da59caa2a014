"""What ties a simulated business's channels together: queries, a funnel, and a brand."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.signal

TV, SEARCH = 0, 1
_QUERY_NOISE = 0.02  # of the recorded volume


@dataclass(frozen=True)
class Stock:
    """`ceiling × Hill(adstock / half)`, for `[region, period]` spend."""

    decay: float
    slope: float
    half: np.ndarray
    ceiling: np.ndarray | float = 1.0

    def __call__(self, spend: np.ndarray) -> np.ndarray:
        stock = scipy.signal.lfilter([1 - self.decay], [1, -self.decay], spend)
        power = (stock / self.half) ** self.slope
        return np.asarray(self.ceiling * power / (1 + power))


@dataclass(frozen=True)
class Paths:
    """The channels' effects for `[channel, region, period]` spend, which may run past the data.

    Attributes:
        direct: each channel's own effect.
        organic: `[region, period]`, the queries without tv, around one. Search buys a share of all
            queries, and earns in proportion to them. None if it does not.
        year: the periods in one. Later years have the last one's organic queries.
        lift: the share by which tv raises queries.
        converts: `[region, 1]`, the sales from one unit of those further queries.
        brand: tv's slow effect.
    """

    direct: Callable[[np.ndarray], np.ndarray]
    organic: np.ndarray | None
    year: int
    lift: Stock | None = None
    converts: np.ndarray | float = 0.0
    brand: Stock | None = None

    def __call__(self, spend: np.ndarray) -> np.ndarray:
        per_query, queries = spend.copy(), self.queries(spend[TV])
        per_query[SEARCH] /= queries
        effects = self.direct(per_query)
        effects[SEARCH] *= queries
        effects[TV] += self.converts * (queries - self.queries(0 * spend[TV]))
        effects[TV] += self.brand(spend[TV]) if self.brand else 0
        return effects

    def queries(self, tv: np.ndarray) -> np.ndarray:
        if self.organic is None:
            return np.ones(tv.shape)
        last_year, length = self.organic[:, -self.year :], tv.shape[1]
        organic = np.c_[self.organic, np.tile(last_year, length // last_year.shape[1])][:, :length]
        return np.asarray(organic * (1 + (self.lift(tv) if self.lift else 0)))

    def whole_effects(self, spend: np.ndarray) -> np.ndarray:
        """`[channel]`: what is lost without each. Without tv, search keeps its share of queries."""
        found = self(spend).sum((1, 2))
        if self.lift:
            off = spend.copy()
            off[TV], off[SEARCH] = 0, spend[SEARCH] / (1 + self.lift(spend[TV]))
            found[TV] = found.sum() - self(off).sum()
        return np.asarray(found)

    def recorded_queries(self, rng: np.random.Generator, tv: np.ndarray) -> np.ndarray:
        return np.asarray(self.queries(tv) * rng.lognormal(0, _QUERY_NOISE, tv.shape))


def bids(rng: np.random.Generator, weeks: int) -> np.ndarray:
    """Spend per query, reset every two to six months. In two cases of three it has some pauses."""
    count = weeks // 9 + 1
    levels = rng.lognormal(0, 0.3, count).repeat(rng.integers(9, 27, count))[:weeks]
    for start in rng.integers(weeks, size=rng.choice([0, 3, 6])):
        levels[start : start + rng.integers(1, 4)] = 0
    return levels


def funnel_lift(rng: np.random.Generator, tv: np.ndarray, per_week: int) -> Stock:
    """At most, tv raises queries by a fifth to three fifths."""
    half = tv.mean(-1, keepdims=True, where=tv > 0) * rng.uniform(0.5, 1.5)
    decay = rng.uniform(0.1, 0.7) ** (1 / per_week)
    return Stock(decay, rng.uniform(0.8, 2), half, rng.uniform(0.2, 0.6))


def brand_stock(
    rng: np.random.Generator, tv: np.ndarray, per_week: int, direct: np.ndarray
) -> Stock:
    """It has a half-life of 10 to 40 weeks, and adds 0.3 to 1.5 times the `direct` effect."""
    decay = 0.5 ** (1 / (per_week * rng.uniform(10, 40)))
    shape = decay, rng.uniform(0.8, 1.5), tv.mean(-1, keepdims=True) * rng.uniform(1, 3)
    wanted = rng.uniform(0.3, 1.5) * direct.sum(-1, keepdims=True)
    return Stock(*shape, wanted / Stock(*shape)(tv).sum(-1, keepdims=True))
