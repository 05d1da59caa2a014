"""Selecting a point on the paths, making the folds for that, and refitting without the penalty."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
import scipy.optimize

from torchdemand.core import random
from torchdemand.data.labels import encode, levels_of
from torchdemand.data.panel import Panel
from torchdemand.errors import DataError, check_count, one_of
from torchdemand.inference.penalized.paths import Folds, PenalizedPath, follow_path, polish
from torchdemand.inference.penalized.problem import Problem
from torchdemand.inference.penalized.solver import Settings
from torchdemand.inference.progress import Progress
from torchdemand.penalties.base import Scaled, replaced

PATH_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Selection:
    """The chosen fit, in the units of the design's columns."""

    settings: Settings
    strength: float
    intercept: float
    coefficients: np.ndarray
    point: pd.Series
    table: pd.DataFrame
    path: PenalizedPath


def select(
    folds: Folds,
    settings: Settings,
    strengths: Iterable[float] | None,
    tolerance: float,
    progress: Progress,
) -> Selection:
    """The best point over the strengths and any alphas, solved again to `tolerance`."""
    penalty = settings.penalty
    alpha = getattr(penalty, "alpha", np.nan) if isinstance(penalty, Scaled) else np.nan
    options = [settings]
    if isinstance(alpha, list):
        options = [replace(settings, penalty=replaced(penalty, alpha=a)) for a in alpha]
    fixed = strengths is None and getattr(penalty, "strength", 0) is not None
    grid = None if strengths is None else list(strengths)

    def report(table: pd.DataFrame) -> None:
        for row in table.filter(["objective", "strength", "size", "error"]).to_dict("records"):
            progress.step(row)

    paths = [progress.stage(partial(follow_path, folds, each, grid, report)) for each in options]
    rows = [len(path.table) - 1 if fixed else path.best for path in paths]
    criterion = "error" if folds.tests else "bic"
    scores = [path.table[criterion][row] for path, row in zip(paths, rows, strict=True)]
    winner = int(np.argmin(scores))
    settings, path, row = options[winner], paths[winner], rows[winner]
    strength = path.table["strength"][row]
    precise = replace(settings, tolerance=tolerance)
    final = polish(folds.problems[0], precise, path.coefficients[row], strength)
    tables = [
        each.table.assign(alpha=a, chosen=(each.table.index == row) & (each is path))
        for each, a in zip(paths, np.atleast_1d(alpha), strict=True)
    ]
    table, point = pd.concat(tables, ignore_index=True), final.table.iloc[0]
    intercept, coefficients = final.intercepts[0], final.coefficients[0]
    return Selection(settings, strength, intercept, coefficients, point, table, path)


def unpenalized(
    problem: Problem, settings: Settings, coefficients: np.ndarray
) -> tuple[float, np.ndarray]:
    """Least squares on the selected columns, within any bounds."""
    chosen, beta = np.flatnonzero(coefficients), np.zeros_like(coefficients)
    if len(chosen):
        if problem.gram is None:
            gram = np.array([problem.times_gram(np.arange(len(beta)) == j)[chosen] for j in chosen])
        else:
            gram = problem.gram[np.ix_(chosen, chosen)]
        values, vectors = np.linalg.eigh(gram)
        root = np.sqrt(values[values > 1e-10])
        basis = vectors[:, values > 1e-10].T
        bounds = [(limit * problem.norm)[chosen] for limit in (settings.lower, settings.upper)]
        design, response = root[:, None] * basis, basis @ problem.slope[chosen] / root
        beta[chosen] = scipy.optimize.lsq_linear(design, response, bounds, "bvls").x
    intercept, refitted = problem.in_units(beta)
    return float(intercept), refitted


def fold_labels(panel: Panel, rows: np.ndarray, split: str, folds: int) -> np.ndarray:
    """Each row's fold: at random, by consecutive spans of time, or by the levels of a column."""
    folds, forward = check_count("folds", folds, 2), split == "forward"
    if forward:
        keys = panel.row_period[rows]
    elif split == "random":
        keys = np.arange(len(rows))
    else:
        column = panel.column(one_of("split", split, ["random", "forward", *panel.columns]))
        keys = encode(column, levels_of(column))[rows]
    parts, codes = np.unique(keys, return_inverse=True)
    if not forward:
        codes = random.randperm(len(parts), random.CPU).numpy()[codes]
    count = folds + forward
    if len(parts) < count:
        raise DataError(
            f"Splitting by {split!r} gives {len(parts)} parts, too few for {folds} folds. "
            "Lower folds."
        )
    return codes * count // len(parts)
