"""Choosing the four strengths by an information criterion."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from torch import Tensor

from torchdemand.errors import warn
from torchdemand.inference.progress import Progress
from torchdemand.inference.var.estimator import Estimate, Estimator, Pair
from torchdemand.modules.var.term import STRENGTHS

_TOLERANCE = 1e-3
_RATIOS = np.geomspace(1.05, 1e-4, 21)
_PATIENCE = 3
_ROUNDS = 3
_ON_B, _ON_OMEGA = STRENGTHS[:2], STRENGTHS[2:]


def distinct(values: Tensor) -> Tensor:
    """How many different non-zero values there are along the group axis, for each element."""
    ordered = values.sort(-3).values
    return ((ordered.diff(dim=-3, prepend=ordered[:1] + 1) != 0) & (ordered != 0)).sum(-3)


def fusing_strength(slope: Tensor, pairs: np.ndarray | None) -> float:
    """About the least strength that fuses all groups, given the loss's slope where they agree."""
    # All groups fuse once the penalty's subgradient can offset each one's excess slope.
    capacity = len(slope) / 2 * (1 if pairs is None else float(pairs[pairs > 0].min()))
    return float((slope - slope.mean(0)).abs().max()) / capacity


@dataclass
class Selector:
    """A coordinate search on grids: the strengths on B given Ω, and those on Ω given B, in turn."""

    estimator: Estimator
    given: dict[str, list[float]]
    corrected: bool  # AICc in place of BIC
    progress: Progress
    rows: list[dict[str, object]] = field(default_factory=list)

    def run(self) -> tuple[Estimate, Pair, Pair]:
        at, chosen, history = self.estimator.start(), dict[str, float](), []
        all_given = all(len(self.given[name]) == 1 for name in STRENGTHS)
        for turn in range(_ROUNDS):
            edges = []
            for names in (_ON_B, _ON_OMEGA):
                grids = self._grids(names, at)
                at, index = self._search(names, grids, at, turn)
                for name, grid, i in zip(names, grids, index, strict=True):
                    chosen[name] = float(grid[i])
                    # Above a computed grid the fit no longer changes, so its top needs no warning.
                    on_edge = i == len(grid) - 1 or (i == 0 and self.given[name])
                    if on_edge and len(grid) > 1 and grid[i]:
                        edges.append(name)
                history.append(index)
            if all_given or history[-2:] == history[-4:-2]:
                break
        for name in edges:
            warn(
                f"The chosen {name}, {chosen[name]:.4g}, lies on the edge of its grid. Give "
                f"{name}= a wider list."
            )
        values = [chosen[name] for name in STRENGTHS]
        return at, (values[0], values[1]), (values[2], values[3])

    def _grids(self, names: tuple[str, ...], at: Estimate) -> list[np.ndarray]:
        """Falling grids for a pair, from about the least that fuses, or zeroes, everything."""
        estimator, errors = self.estimator, self.estimator.errors
        fusion, sparsity = (self.given[name] for name in names)
        if names == _ON_B:
            gradient = errors.gradient(at.omega)
            top = (gradient(0 * at.b) * estimator.free / estimator.weights).abs().max()
            slope = gradient(errors.data.pooled()) * estimator.free
        else:
            squares = errors.squares(at.b)
            top = squares.triu(1).abs().max().maximum(0.01 * squares.max())
            blocks = errors.blocks(squares)
            count = errors.data.count[:, None, None]
            slope = blocks - count * blocks.sum(0) / count.sum()
        fused = fusing_strength(slope, estimator.term.pair_weights)
        fusions = np.array(fusion or ([0.0] if len(slope) == 1 else fused * _RATIOS[:14]))
        return [fusions, np.array(sparsity or float(top) * _RATIOS)]

    def _search(
        self, names: tuple[str, ...], grids: list[np.ndarray], at: Estimate, turn: int
    ) -> tuple[Estimate, tuple[int, ...]]:
        """Walk along each axis of the grids until the criterion keeps rising. Returns the best."""
        seen: dict[tuple[int, ...], tuple[float, Estimate]] = {}
        solve = self.estimator.coefficients if names == _ON_B else self.estimator.precision
        admm = self.estimator.precision_step  # its warm start must be in the checkpoint too

        def assess(near: Estimate, pair: Any) -> tuple[Any, ...]:
            found = solve(near, pair, _TOLERANCE)
            score, freedom = self._criterion(found, names == _ON_B)
            self.progress.step({"criterion": score})
            return found, score, freedom, admm.rho, admm.dual

        def visit(index: tuple[int, ...], near: Estimate) -> tuple[float, Estimate]:
            if index not in seen:
                pair = tuple(float(grid[i]) for grid, i in zip(grids, index, strict=True))
                staged = self.progress.stage(lambda: assess(near, pair))
                found, score, freedom, admm.rho, admm.dual = staged
                seen[index] = score, found
                row = {"round": turn + 1, **dict(zip(names, pair, strict=True))}
                self.rows.append({**row, "freedom": freedom, "criterion": score})
            return seen[index]

        best: tuple[int, ...] = (0, 0)
        visit(best, at)
        for axis in [1, 0] * 4:
            for direction in (1, -1):
                index, misses = best, 0
                while misses < _PATIENCE and 0 <= index[axis] + direction < len(grids[axis]):
                    last, near = seen[index]
                    index = tuple(i + direction * (k == axis) for k, i in enumerate(index))
                    score, _ = visit(index, near)
                    # The criterion is flat until some coefficient changes, so only a rise counts.
                    if score > max(seen[best][0], last) + 1:
                        misses += 1
                    elif score < seen[best][0]:
                        misses = 0
                    best = index if score < seen[best][0] - 1e-3 else best
        return seen[best][1], best

    def bic(self, at: Estimate) -> float:
        """The BIC with the distinct values of both B and Ω counted, to compare whole fits."""
        errors = self.estimator.errors
        freedom = self._degrees_of_freedom(at, True) + self._degrees_of_freedom(at, False)
        return float(errors.loss(at.b, at.omega)) + math.log(errors.data.count.mean()) * freedom

    def _degrees_of_freedom(self, at: Estimate, on_b: bool) -> int:
        if on_b:
            # Smoothing leaves near-equal values, which are counted as fused to two decimals.
            b = at.b if self.estimator.smoothing is None else (100 * at.b).round()
            return int(distinct(b).sum())
        blocks = self.estimator.errors.blocks(at.omega)
        between = (at.omega.count_nonzero() - blocks.count_nonzero()) // 2
        return int(distinct(blocks).triu().sum() + between)

    def _criterion(self, at: Estimate, on_b: bool) -> tuple[float, int]:
        errors = self.estimator.errors
        count, freedom = errors.data.count, self._degrees_of_freedom(at, on_b)
        observations = float(count.sum()) * at.b.shape[-2]
        if on_b and freedom > observations / 2:
            return 1e300, freedom  # near interpolation the criteria mean nothing
        cost = math.log(count.mean())
        if self.corrected:
            cost = 2 * observations / max(observations - freedom - 1, 1e-9)
        return min(float(errors.loss(at.b, at.omega)) + cost * freedom, 1e300), freedom
