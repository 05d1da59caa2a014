"""Maximising an outcome over posterior draws, within bounds and limits on sums."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import pandas as pd
import scipy.optimize
import scipy.special
import torch
from torch import Tensor

from torchdemand.analysis.draws import Draws, interval
from torchdemand.core.threads import one_thread
from torchdemand.errors import ConvergenceWarning, warn
from torchdemand.inference.optimize.proximal import ProximalGradient

#: From a decision to a function that gives its `[draw]` results under the current draws.
Outcome = Callable[[Tensor], Callable[[], Tensor]]
#: The indices of some elements, and the least and most of their sum.
Part = tuple[np.ndarray, float, float]

_SCREENING_DRAWS = 40
_SCREENING_STEPS = 12
_FINALISTS = 4
_TOLERANCE = 1e-6  # of the outcome, where more precision would take long
_CHUNK_CELLS = 200_000
_MAX_STEPS = 400
_PATIENCE = 4
_REMEMBERED = 64  # points, enough for a whole line search
_MOST_ROUNDS = 2000


@dataclass(frozen=True)
class Limits:
    """lower <= x <= upper, with limits on the sum of each part of x and on the sum of all.

    It is a penalty: its prox is the projection, for steps in proportion to `metric`.
    """

    lower: np.ndarray
    upper: np.ndarray
    metric: np.ndarray
    total: tuple[float, float]
    parts: list[Part]

    def value(self, x: Tensor) -> Tensor:
        return x.new_zeros(())

    def prox(self, x: Tensor, step: float | Tensor) -> Tensor:
        return torch.from_numpy(self.project(x.cpu().numpy())).to(x.device)

    def ended(self, x: np.ndarray) -> np.ndarray:
        """For each element, the limit that holds it or its part: "lower", "upper" or ""."""
        slack = 1e-7 * self.metric
        low, high = x <= self.lower + slack, x >= self.upper - slack
        for index, least, most in self.parts:
            inside = ~(low | high)[index]
            low[index] |= inside & (x[index].sum() <= least + slack[index].sum())
            high[index] |= inside & (x[index].sum() >= most - slack[index].sum())
        return np.select([low, high], ["lower", "upper"], "")

    def project(self, x: np.ndarray) -> np.ndarray:
        if len(self._families) == 1:
            return self._nested(x, self._families[0])
        # Dykstra's method: each family in turn, after undoing its own last move.
        moves = np.zeros((len(self._families), len(x)))
        for _ in range(_MOST_ROUNDS):
            before = moves.copy()
            for move, family in zip(moves, self._families, strict=True):
                wanted = x + move
                x = self._nested(wanted, family)
                move[:] = wanted - x
            if np.abs(moves - before).max() < 1e-12:
                break
        return x

    @cached_property
    def _families(self) -> list[list[Part]]:
        """The parts, smallest first, in sets within which any two are nested or apart."""
        families: list[list[Part]] = [[]]
        for part in sorted(self.parts, key=lambda part: len(part[0])):
            for family in families:
                if all(len(set(np.isin(other[0], part[0]))) == 1 for other in family):
                    family.append(part)
                    break
            else:
                families.append([part])
        return families

    def _nested(self, x: np.ndarray, parts: list[Part]) -> np.ndarray:
        # All of a part moves one way, so a limit on its sum is a bound on each of its elements.
        lower, upper = self.lower.copy(), self.upper.copy()
        for index, least, most in parts:
            own = x[index], lower[index], upper[index], self.metric[index]
            lower[index], upper[index] = _shift(*own, least), _shift(*own, most)
        reached = x.clip(lower, upper).sum()
        return _shift(x, lower, upper, self.metric, float(np.clip(reached, *self.total)))


def _shift(
    x: np.ndarray, lower: np.ndarray, upper: np.ndarray, metric: np.ndarray, total: float
) -> np.ndarray:
    """x + λ metric, clipped, with the λ that brings its sum closest to `total`."""
    if not lower.sum() < total < upper.sum():
        return lower if total <= lower.sum() else upper

    def excess(shift: float) -> float:
        return (x + shift * metric).clip(lower, upper).sum() - total

    ends = ((lower - x) / metric).min() - 1, ((upper - x) / metric).max() + 1
    if excess(ends[0]) * excess(ends[1]) > 0:  # only by rounding
        return lower if excess(ends[0]) > 0 else upper
    shift = scipy.optimize.brentq(excess, *ends, xtol=1e-15, maxiter=500)
    return (x + shift * metric).clip(lower, upper)


def maximize(
    draws: Draws,
    outcome: Outcome,
    cells: int,
    limits: Limits,
    starts: list[np.ndarray],
    quantile: float | None = None,
) -> np.ndarray:
    """The x with the best mean, or `quantile`, of an outcome that is of order one.

    The starts are compared on a few draws, and the best is refined on all of them.
    """
    # A large panel averages over its series, and so needs fewer draws to rank the starts.
    count = int(np.clip(_CHUNK_CELLS // cells, 3, _SCREENING_DRAWS))
    every = slice(None, None, -(-len(draws) // count))
    few = Draws(draws.model, {name: value[every] for name, value in draws.values.items()})
    whole = _Objective(draws, outcome, cells, quantile)
    large = cells * len(draws) > 10 * _CHUNK_CELLS
    with nullcontext() if large else one_thread():
        rough = _Objective(few, outcome, cells, quantile)
        ends = [rough.climb(limits, limits.project(x), 1e-6, _SCREENING_STEPS)[0] for x in starts]
        ends = sorted(ends, key=rough.score, reverse=True)[:_FINALISTS]
        ends = [rough.climb(limits, x, 1e-7, _MAX_STEPS)[0] for x in ends]
        best = max([*ends, limits.project(starts[0])], key=whole.score)
        x, settled = whole.climb(limits, best, _TOLERANCE if large else 1e-11, _MAX_STEPS)
    if not settled:
        warn(
            f"The search was still improving after {_MAX_STEPS} steps, so a slightly better plan "
            "may exist. Narrow the bounds.",
            ConvergenceWarning,
        )
    return x


def draw_weights(count: int, quantile: float | None) -> np.ndarray:
    """Weights on sorted draws that give their mean, or a smooth quantile (Harrell and Davis)."""
    edges = np.linspace(0, 1, count + 1)
    if quantile is None:
        return np.diff(edges)
    if not 0 < quantile < 1:
        raise ValueError(f"quantile must lie between 0 and 1, as in 0.1, not {quantile}.")
    return np.diff(
        scipy.special.betainc((count + 1) * quantile, (count + 1) * (1 - quantile), edges)
    )


class _Objective:
    def __init__(self, draws: Draws, outcome: Outcome, cells: int, quantile: float | None) -> None:
        self.draws, self.outcome, self.cells, self.quantile = draws, outcome, cells, quantile
        self.weights = draw_weights(len(draws), quantile)

    def score(self, x: np.ndarray) -> float:
        return float(np.sort(self._values(self._tensor(x))) @ self.weights)

    def climb(
        self, limits: Limits, start: np.ndarray, tolerance: float, steps: int
    ) -> tuple[np.ndarray, bool]:
        x = self._tensor(start).requires_grad_()
        optimizer = ProximalGradient([x], self._tensor(limits.metric), limits)  # type: ignore[arg-type]
        lowest = self._tensor(limits.lower)
        history: list[float] = []
        tolerance = max(tolerance, torch.finfo(self.draws.model.dtype).eps)

        # A step starts where the last one ended, and a settled search stays there.
        @lru_cache(_REMEMBERED)
        def evaluated(_: bytes) -> tuple[Tensor, Tensor | None]:
            return self._loss(x, lowest), x.grad

        def closure() -> Tensor:
            loss, x.grad = evaluated(x.detach().cpu().numpy().tobytes())
            return loss

        for _ in range(steps):
            history.append(float(optimizer.step(closure)))
            # Further steps from a start that did not move would only repeat its line search.
            if settled := len(history) == 1 and torch.equal(x, self._tensor(start)):
                break
            if (
                settled := len(history) > _PATIENCE
                and history[-1 - _PATIENCE] - history[-1] <= tolerance
            ):
                break
        return x.detach().cpu().numpy(), settled

    def _tensor(self, x: np.ndarray) -> Tensor:
        return torch.from_numpy(x.copy()).to(self.draws.model.device)

    def _values(self, x: Tensor) -> np.ndarray:
        results = self.outcome(x.detach())
        return self.draws.map(lambda _: results(), self.cells)

    def _loss(self, x: Tensor, lowest: Tensor) -> Tensor:
        """Minus the objective, with its gradient left in x. Chunks of draws bound the memory."""
        # Momentum can overshoot to a negative spend or price, where the tangent stands in.
        inside = x.detach().maximum(lowest).requires_grad_()
        ranks = slice(None) if self.quantile is None else self._values(inside).argsort().argsort()
        weights, total = self._tensor(self.weights[ranks]), x.new_zeros(())
        results = self.outcome(inside)
        for part in self.draws.chunks(_CHUNK_CELLS // self.cells):
            with self.draws.using(part):
                loss = -(results() * weights[part]).sum()
            loss.backward(inputs=[inside], retain_graph=True)  # the chunks share the inputs' graph
            total += loss.detach()
        x.grad = inside.grad
        assert x.grad is not None
        return total + (x.grad * (x - inside).detach()).sum()


def gain_table(before: np.ndarray, after: np.ndarray, level: float) -> pd.DataFrame:
    """A plan's outcome, from its draws and those of the current plan."""
    table = interval(np.stack([before, after, after - before], 1), level)
    return table.set_axis(["current", "optimized", "gain"])


def read_pair(name: object, pair: tuple[float | None, float | None]) -> np.ndarray:
    """A user's (least, most), with NaN for a side that is left to the default."""
    try:
        values = np.array(pair, dtype=float).reshape(2)
    except (TypeError, ValueError):
        values = np.array([-1.0, -1.0])
    if (values < 0).any() or np.isinf(values).any() or values[0] > values[1]:
        raise ValueError(
            f"The bounds of {name!r} must be (least, most), finite, with 0 <= least <= most, "
            f"not {pair}. None leaves a side at its default."
        )
    return values
