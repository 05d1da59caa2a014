"""Regularisation paths and their cross-validation."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any

import numpy as np
import pandas as pd

from torchdemand.errors import DataError, check_count
from torchdemand.inference.penalized.problem import Design, Problem
from torchdemand.inference.penalized.solver import Settings, Solver, SolverName
from torchdemand.penalties.base import Scaled

RATIOS = np.geomspace(1, 1e-5, 81)  # the `ratios` of `path_strengths`
_BLOCK = 4
_PATIENCE = 10
_LEAST_GAIN = 1e-4


@dataclass(frozen=True)
class PenalizedPath:
    """Fits along falling strengths, in the units of the original columns.

    Attributes:
        table: a row per fit: `strength`, `size`, `objective`, `bic`, `steps` and `converged`, and
            after cross-validation the mean squared `error` with its `standard_error`.
        intercepts: `[fit]`, in the order of `table`.
        coefficients: `[fit, column]`.
    """

    table: pd.DataFrame
    intercepts: np.ndarray
    coefficients: np.ndarray

    @property
    def best(self) -> int:
        """The row with the least cross-validated error, or else the least BIC."""
        return int(self.table["error" if "error" in self.table else "bic"].argmin())


def penalized_path(
    x: Any,
    y: Any,
    penalty: Any,
    strengths: Iterable[float] | None = None,
    *,
    folds: Any = None,
    seed: int = 0,
    solver: SolverName = "auto",
    device: Any = None,
    tolerance: float = 1e-4,
    max_steps: int = 10_000,
) -> PenalizedPath:
    """Minimise RSS / 2 + penalty along a path, on centred columns of unit norm, with warm starts.

    Args:
        x: `[row, column]`, a dense or SciPy sparse matrix, with no column for the intercept.
        y: `[row]`, the values to explain.
        penalty: one from `td.penalties`, or any object with `value` and `prox`.
        strengths: by default they fall from the least that selects nothing, until the error or BIC
            stops improving, or down to the penalty's own strength if it has one.
        folds: cross-validate, over this many random folds or a fold number per row.
        seed: fixes the random folds.
        solver: "coordinate" is compiled, for the CPU; "proximal" takes any penalty and device.
            "auto" takes the first where it can.
        device: where "proximal" computes. None is the CPU.
        tolerance: the longest coordinate step left, as a share of the residual norm.
        max_steps: the most steps at each strength, after which that fit has not `converged`.
    """
    settings = Settings.of(penalty, solver, device, tolerance, check_count("max_steps", max_steps))
    design = Design(x, y, needs_gram=not settings.compiled)
    if folds is not None and np.ndim(folds) == 0:
        order = np.random.default_rng(seed).permutation(len(design.y))
        folds = order % check_count("folds", folds, 2)
    return follow_path(Folds(design, folds), settings, strengths)


class Folds:
    """The whole problem and, after it, each fold's training problem, scaled on its own rows.

    With `forward`, each fold but the first is predicted from the folds before it.
    """

    def __init__(self, design: Design, labels: Any = None, forward: bool = False) -> None:
        self.design = design
        self.tests: list[np.ndarray] = []
        if labels is None:
            self.problems: list[Problem] = [design.problem(None, design.moments(None))]
            return
        names, codes = np.unique(labels, return_inverse=True)
        if codes.shape != design.y.shape or len(names) < 2 + forward:
            raise DataError("Cross-validation needs a fold for every row, and at least two folds.")
        blocks = [np.flatnonzero(codes == code) for code in range(len(names))]
        moments = [design.moments(rows) for rows in blocks]
        self.problems = [design.problem(None, reduce(add, moments))]
        self.tests = blocks[forward:]
        for held in range(forward, len(blocks)):
            used = [k for k in range(held if forward else len(blocks)) if k != held]
            rows = np.concatenate([blocks[k] for k in used])
            sums = reduce(add, (moments[k] for k in used))
            self.problems.append(design.problem(rows, sums))


def follow_path(
    folds: Folds,
    settings: Settings,
    strengths: Iterable[float] | None,
    report: Callable[[pd.DataFrame], None] | None = None,
) -> PenalizedPath:
    solver, penalty = Solver(folds.problems, settings), settings.penalty
    open_ended = strengths is None and isinstance(penalty, Scaled) and penalty.strength is None
    grid = _grid(solver, strengths)
    paths: list[PenalizedPath] = []
    for block in np.split(grid, range(_BLOCK, len(grid), _BLOCK)) if open_ended else [grid]:
        paths.append(_scored_path(solver, block, folds))
        if report:
            report(paths[-1].table)
        if open_ended and _has_stopped_improving(paths, folds.problems[0].count):
            break
    table = pd.concat([path.table for path in paths], ignore_index=True)
    intercepts = np.concatenate([path.intercepts for path in paths])
    return PenalizedPath(table, intercepts, np.concatenate([path.coefficients for path in paths]))


def polish(
    problem: Problem, settings: Settings, coefficients: np.ndarray, strength: float
) -> PenalizedPath:
    """Solve one point, starting from coefficients in the original units."""
    solver = Solver([problem], settings)
    solver.beta = (coefficients * problem.norm * problem.live)[None]
    return _scored_path(solver, np.array([strength]))


def _grid(solver: Solver, strengths: Iterable[float] | None) -> np.ndarray:
    """The falling strengths to fit at. A penalty that has no strength gets one NaN."""
    penalty = solver.penalty
    if not isinstance(penalty, Scaled):
        if strengths is not None:
            name = type(penalty).__name__
            raise ValueError(f"{name} has no strength to vary. Leave strengths out.")
        return np.array([np.nan])
    if strengths is not None:
        grid = np.sort(np.array(list(strengths), dtype=float))[::-1]
        if not (len(grid) and np.isfinite(grid).all() and grid[-1] >= 0):
            raise ValueError("strengths must be one or more finite numbers, none negative.")
        return grid
    grid = solver.strengths(RATIOS)
    own = penalty.strength
    return grid if own is None else np.append(grid[grid > own], own)


def _scored_path(
    solver: Solver, strengths: np.ndarray, folds: Folds | None = None
) -> PenalizedPath:
    betas, squares, steps = solver.run(strengths)
    whole, size = solver.problems[0], np.count_nonzero(betas[0], axis=1)
    variance = np.maximum(squares[0], 1e-16 * whole.total + 1e-300) / whole.count
    bic = whole.count * np.log(variance) + (size + 1) * np.log(whole.count)
    columns = {
        "strength": strengths,
        "size": size,
        "objective": squares[0] / 2 + solver.values(betas[0], strengths),
        # Near interpolation the BIC falls without bound, and means nothing.
        "bic": np.where(size <= whole.count / 2, bic, np.inf),
        "steps": np.abs(steps[0]),
        "converged": (steps >= 0).all(0),
    }
    if folds and folds.tests:
        trios = zip(folds.problems[1:], betas[1:], folds.tests, strict=True)
        residuals = (folds.design.residuals(rows, *fit.in_units(beta)) for fit, beta, rows in trios)
        errors = np.array([(each**2).mean(0) for each in residuals])
        columns["error"] = np.average(errors, 0, [len(rows) for rows in folds.tests])
        columns["standard_error"] = errors.std(0, ddof=1) / np.sqrt(len(errors))
    return PenalizedPath(pd.DataFrame(columns), *whole.in_units(betas[0]))


def _has_stopped_improving(paths: list[PenalizedPath], count: float) -> bool:
    """Whether the last several points gained nothing, after some columns had entered."""
    name = "error" if "error" in paths[0].table else "bic"
    scores, sizes = (np.concatenate([path.table[key] for path in paths]) for key in (name, "size"))
    if len(scores) <= 2 * _PATIENCE:
        return False
    earlier, recent = scores[:-_PATIENCE].min(), scores[-_PATIENCE:].min()
    stalled = recent > earlier - _LEAST_GAIN * (earlier if name == "error" else count)
    # Between strong and weak predictors the score can be flat for long, as no column is added.
    has_grown = sizes[-1] > sizes[-_PATIENCE - 1] or sizes[-1] == paths[0].coefficients.shape[1]
    return bool(stalled and has_grown)
