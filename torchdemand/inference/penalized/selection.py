"""Choosing a point on the paths, the folds that judge it, and a refit without the penalty."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
import scipy.optimize
import torch

from torchdemand.data.labels import encode, levels_of
from torchdemand.data.panel import Panel
from torchdemand.errors import DataError, one_of
from torchdemand.inference.penalized.paths import Folds, PenalizedPath, polish, trace
from torchdemand.inference.penalized.problem import Problem
from torchdemand.inference.penalized.solver import Settings
from torchdemand.inference.progress import Progress
from torchdemand.penalties.base import Scaled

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
    alpha = (
        getattr(settings.penalty, "alpha", np.nan)
        if isinstance(settings.penalty, Scaled)
        else np.nan
    )
    options = (
        [settings]
        if not isinstance(alpha, list)
        else [replace(settings, penalty=settings.penalty._replace(alpha=a)) for a in alpha]
    )
    fixed = strengths is None and getattr(settings.penalty, "strength", 0) is not None
    grid = None if strengths is None else list(strengths)

    def report(table: pd.DataFrame) -> None:
        for row in table.to_dict("records"):
            progress.step(
                {key: row[key] for key in ("objective", "strength", "size", "error") if key in row}
            )

    paths = [progress.stage(partial(trace, folds, option, grid, report)) for option in options]
    tables = [
        path.table.assign(alpha=a) for path, a in zip(paths, np.atleast_1d(alpha), strict=True)
    ]
    rows = [len(path.table) - 1 if fixed else path.best for path in paths]
    winner = int(
        np.argmin(
            [
                table["error" if folds.tests else "bic"][row]
                for table, row in zip(tables, rows, strict=True)
            ]
        )
    )
    path, row = paths[winner], rows[winner]
    strength = path.table["strength"][row]
    final = polish(
        folds.problems[0],
        replace(options[winner], tolerance=tolerance),
        path.coefficients[row],
        strength,
    )
    table = pd.concat(
        [t.assign(chosen=(t.index == row) & (i == winner)) for i, t in enumerate(tables)],
        ignore_index=True,
    )
    return Selection(
        options[winner],
        strength,
        final.intercepts[0],
        final.coefficients[0],
        final.table.iloc[0],
        table,
        path,
    )


def unpenalized(
    problem: Problem, settings: Settings, coefficients: np.ndarray
) -> tuple[float, np.ndarray]:
    """Least squares on the selected columns, within any bounds."""
    chosen, beta = np.flatnonzero(coefficients), np.zeros_like(coefficients)
    if len(chosen):
        unit = (np.arange(len(beta)) == j for j in chosen)
        gram = (
            np.array([problem.times_gram(e)[chosen] for e in unit])
            if problem.gram is None
            else problem.gram[np.ix_(chosen, chosen)]
        )
        values, vectors = np.linalg.eigh(gram)
        root = np.sqrt(values[values > 1e-10])
        basis = vectors[:, values > 1e-10].T
        bounds = [(limit * problem.norm)[chosen] for limit in (settings.lower, settings.upper)]
        beta[chosen] = scipy.optimize.lsq_linear(
            root[:, None] * basis, basis @ problem.slope[chosen] / root, bounds, "bvls"
        ).x
    intercept, refitted = problem.in_units(beta)
    return float(intercept), refitted


def fold_labels(panel: Panel, rows: np.ndarray, split: str, folds: int) -> np.ndarray:
    """Random rows, consecutive stretches of time, or whole levels of a column."""
    if split == "forward":
        codes = np.unique(panel.row_period[rows], return_inverse=True)[1]
        count = folds + 1
    else:
        column = (
            None
            if split == "random"
            else panel.column(one_of("split", split, ["random", "forward", *panel.columns]))
        )
        codes = (
            np.arange(len(rows))
            if column is None
            else np.unique(encode(column, levels_of(column))[rows], return_inverse=True)[1]
        )
        codes, count = torch.randperm(int(codes.max()) + 1, device="cpu").numpy()[codes], folds
    if codes.max() + 1 < count:
        raise DataError(
            f"Splitting by {split!r} gives {codes.max() + 1} parts, too few for {folds} folds. "
            "Lower folds."
        )
    return codes * count // (codes.max() + 1)
