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
#: A part of the decision vector: its elements' indices, and the least and most of their sum.
SumLimit = tuple[np.ndarray, float, float]

_SCREENING_DRAWS = 40
_SCREENING_STEPS = 12
_FINALISTS = 4
_TOLERANCE = 1e-6  # on the outcome of a large problem, where more precision would be slow
_CHUNK_CELLS = 200_000
_MAX_STEPS = 400
_PATIENCE = 4
_CACHED_POINTS = 64  # enough for a whole line search
_DYKSTRA_ROUNDS = 2000


@dataclass(frozen=True)
class Limits:
    """lower <= x <= upper, with limits on the sum of each part of x and on the sum of all.

    It serves as a penalty for proximal gradient: `prox` projects onto the feasible set, moving each
    element in proportion to its `metric`.
    """

    lower: np.ndarray
    upper: np.ndarray
    metric: np.ndarray
    total: tuple[float, float]
    parts: list[SumLimit]

    def value(self, x: Tensor) -> Tensor:
        return x.new_zeros(())

    def prox(self, x: Tensor, step: float | Tensor) -> Tensor:
        return torch.from_numpy(self.project(x.cpu().numpy())).to(x.device)

    def ended(self, x: np.ndarray) -> np.ndarray:
        """For each element, the limit that binds it or its part: "lower", "upper" or ""."""
        slack = 1e-7 * self.metric
        low, high = x <= self.lower + slack, x >= self.upper - slack
        for index, least, most in self.parts:
            inside = ~(low | high)[index]
            low[index] |= inside & (x[index].sum() <= least + slack[index].sum())
            high[index] |= inside & (x[index].sum() >= most - slack[index].sum())
        return np.select([low, high], ["lower", "upper"], "")

    def project(self, x: np.ndarray) -> np.ndarray:
        if len(self._nested_families) == 1:
            return self._project_on(x, self._nested_families[0])
        # Dykstra's method: project on each family in turn, after undoing that family's last move.
        moves = np.zeros((len(self._nested_families), len(x)))
        for _ in range(_DYKSTRA_ROUNDS):
            before = moves.copy()
            for move, family in zip(moves, self._nested_families, strict=True):
                wanted = x + move
                x = self._project_on(wanted, family)
                move[:] = wanted - x
            if np.abs(moves - before).max() < 1e-12:
                break
        return x

    @cached_property
    def _nested_families(self) -> list[list[SumLimit]]:
        """The parts, smallest first, in families within which any two are nested or disjoint."""
        families: list[list[SumLimit]] = [[]]
        for part in sorted(self.parts, key=lambda part: len(part[0])):
            for family in families:
                if all(len(set(np.isin(other[0], part[0]))) == 1 for other in family):
                    family.append(part)
                    break
            else:
                families.append([part])
        return families

    def _project_on(self, x: np.ndarray, parts: list[SumLimit]) -> np.ndarray:
        # A part's elements all move the same way, so a limit on its sum gives a bound on each.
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

    bracket = ((lower - x) / metric).min() - 1, ((upper - x) / metric).max() + 1
    if excess(bracket[0]) * excess(bracket[1]) > 0:  # only by rounding
        return lower if excess(bracket[0]) > 0 else upper
    shift = scipy.optimize.brentq(excess, *bracket, xtol=1e-15, maxiter=500)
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

    The starts are compared on a few draws, and the best is refined on all of them. `cells` is the
    size of the panel that one draw evaluates.
    """
    # A large panel averages over its series, and so needs fewer draws to rank the starts.
    count = int(np.clip(_CHUNK_CELLS // cells, 3, _SCREENING_DRAWS))
    every = slice(None, None, -(-len(draws) // count))
    few = Draws(draws.model, {name: value[every] for name, value in draws.values.items()})
    full = _Objective(draws, outcome, cells, quantile)
    large = cells * len(draws) > 10 * _CHUNK_CELLS
    with nullcontext() if large else one_thread():
        screening = _Objective(few, outcome, cells, quantile)
        starts = [limits.project(x) for x in starts]
        optima = [screening.ascend(limits, x, 1e-6, _SCREENING_STEPS)[0] for x in starts]
        optima = sorted(optima, key=screening.score, reverse=True)[:_FINALISTS]
        optima = [screening.ascend(limits, x, 1e-7, _MAX_STEPS)[0] for x in optima]
        best = max([*optima, starts[0]], key=full.score)
        x, converged = full.ascend(limits, best, _TOLERANCE if large else 1e-11, _MAX_STEPS)
    if not converged:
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
    a, b = (count + 1) * quantile, (count + 1) * (1 - quantile)
    return np.diff(scipy.special.betainc(a, b, edges))


class _Objective:
    """The mean, or a quantile, of an outcome over some draws."""

    def __init__(self, draws: Draws, outcome: Outcome, cells: int, quantile: float | None) -> None:
        self.draws, self.outcome, self.cells, self.quantile = draws, outcome, cells, quantile
        self.weights = draw_weights(len(draws), quantile)

    def score(self, x: np.ndarray) -> float:
        return float(np.sort(self._values(self._tensor(x))) @ self.weights)

    def ascend(
        self, limits: Limits, start: np.ndarray, tolerance: float, steps: int
    ) -> tuple[np.ndarray, bool]:
        """The point that projected gradient ascent reaches, and whether it converged."""
        x = self._tensor(start).requires_grad_()
        optimizer = ProximalGradient([x], self._tensor(limits.metric), limits)  # type: ignore[arg-type]
        lowest = self._tensor(limits.lower)
        history: list[float] = []
        tolerance = max(tolerance, torch.finfo(self.draws.model.dtype).eps)

        # Points repeat, since a step starts where the last ended, and a converged search stays put.
        @lru_cache(_CACHED_POINTS)
        def evaluated(_: bytes) -> tuple[Tensor, Tensor | None]:
            return self._loss(x, lowest), x.grad

        def closure() -> Tensor:
            loss, x.grad = evaluated(x.detach().cpu().numpy().tobytes())
            return loss

        for _ in range(steps):
            history.append(float(optimizer.step(closure)))
            # Further steps from a start that did not move would only repeat its line search.
            stuck = len(history) == 1 and torch.equal(x, self._tensor(start))
            flat = len(history) > _PATIENCE and history[-1 - _PATIENCE] - history[-1] <= tolerance
            if converged := stuck or flat:
                break
        return x.detach().cpu().numpy(), converged

    def _tensor(self, x: np.ndarray) -> Tensor:
        return torch.from_numpy(x.copy()).to(self.draws.model.device)

    def _values(self, x: Tensor) -> np.ndarray:
        results = self.outcome(x.detach())
        return self.draws.map(lambda _: results(), self.cells)

    def _loss(self, x: Tensor, lowest: Tensor) -> Tensor:
        """Minus the objective, with its gradient left in x. Chunks of draws bound the memory."""
        # Momentum can overshoot below the lower bounds, where the loss is extended linearly.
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
    """The `current` and `optimized` outcomes and the `gain`, from the draws of both plans."""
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
