"""`td.fit` for a sparse regression: select a strength, solve, and describe the residuals."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scipy.optimize
import torch

from torchdemand.data.labels import encode, levels_of
from torchdemand.data.panel import Panel
from torchdemand.errors import DataError, check_count, check_flag, choose, warn
from torchdemand.inference.penalized.paths import Folds, Path, polish, trace
from torchdemand.inference.penalized.problem import Design, Problem
from torchdemand.inference.penalized.solver import Settings, SolverName
from torchdemand.inference.progress import Progress
from torchdemand.inference.result import Diagnostics, Result
from torchdemand.modules import LeastSquares, Model, SparseFeatures
from torchdemand.penalties.base import Scaled

PATH_TOLERANCE = 1e-4


def sparse_term(model: Model) -> SparseFeatures | None:
    """The model's one term, if the model is a sparse regression."""
    terms = list(model.terms.values())
    plain = len(terms) == 1 and isinstance(model.likelihood, LeastSquares) and model._is_additive()
    return terms[0] if plain and isinstance(terms[0], SparseFeatures) else None


def observed_rows(model: Model, panel: Panel) -> tuple[np.ndarray, np.ndarray]:
    """The rows to fit, in an order that does not depend on the table's, and their targets."""
    batch, order = model.prepare(panel), np.lexsort((panel.row_period, panel.row_series))
    rows = order[batch.observed.cpu().numpy()[panel.row_series, panel.row_period][order]]
    likelihood: Any = model.likelihood
    return rows, likelihood.scaled(panel)[rows]


@dataclass(frozen=True)
class Selection:
    """The chosen fit, in the units of the design's columns."""

    settings: Settings
    strength: float
    intercept: float
    coefficients: np.ndarray
    point: pd.Series
    table: pd.DataFrame
    path: Path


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
        root, basis = np.sqrt(values[values > 1e-10]), vectors[:, values > 1e-10].T
        bounds = [(limit * problem.norm)[chosen] for limit in (settings.lower, settings.upper)]
        beta[chosen] = scipy.optimize.lsq_linear(
            root[:, None] * basis, basis @ problem.slope[chosen] / root, bounds, "bvls"
        ).x
    intercept, refitted = problem.in_units(beta)
    return float(intercept), refitted


def fold_labels(panel: Panel, rows: np.ndarray, split: str, folds: int) -> np.ndarray:
    """Random rows, consecutive stretches of time, or whole levels of a column."""
    if split == "forward":
        codes, count = np.unique(panel.row_period[rows], return_inverse=True)[1], folds + 1
    else:
        column = (
            None
            if split == "random"
            else panel.column(
                choose("split", split, {c: c for c in ["random", "forward", *panel.columns]})
            )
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


def regress(
    model: Model,
    panel: Panel,
    progress: Progress,
    *,
    solver: SolverName = "auto",
    criterion: str = "cv",
    folds: int = 5,
    split: str = "random",
    strengths: Iterable[float] | None = None,
    refit: bool = False,
    tolerance: float = 1e-9,
    max_steps: int = 20_000,
) -> Result:
    """Fit a sparse regression in float64. `docs/sparse-demand.md` describes the options."""
    term = sparse_term(model)
    if term is None:
        raise ValueError(
            "Coordinate descent fits sparse regressions such as SparseDemand. Use "
            "method='proximal'."
        )
    settings = Settings.of(
        term.penalty,
        solver,
        model.device,
        max(PATH_TOLERANCE, tolerance),
        check_count("max_steps", max_steps),
    )
    rows, target = observed_rows(model, panel)
    design, penalty = (
        Design(term.matrix(panel, rows), target, needs_gram=settings.needs_gram),
        settings.penalty,
    )
    to_select = strengths is not None or (
        isinstance(penalty, Scaled)
        and (penalty.strength is None or isinstance(getattr(penalty, "alpha", 1), list))
    )
    by_error = choose("criterion", criterion, {"cv": True, "bic": False}) and to_select
    if to_select and not by_error and getattr(penalty, "share", 1) < 1:
        raise ValueError(
            "The BIC counts selected columns, which overstates a ridge fit's freedom. Use "
            "criterion='cv'."
        )
    labels = fold_labels(panel, rows, split, check_count("folds", folds, 2)) if by_error else None
    progress.phase("path", None)
    splits = Folds(design, labels, split == "forward")
    chosen = select(splits, settings, strengths, tolerance, progress)
    intercept, coefficients = chosen.intercept, chosen.coefficients
    if not (coefficients * term.penalized).any():
        warn(
            f"Every penalised coefficient is zero at strength {chosen.strength:.4g}. Lower the "
            "strength, or add features that matter."
        )
    if check_flag("refit", refit):
        intercept, coefficients = unpenalized(splits.problems[0], settings, coefficients)

    residuals = design.residuals(None, np.array([intercept]), coefficients[None])[:, 0]
    values = term.values_for(intercept, coefficients) | model.likelihood.values_for(
        residuals, np.count_nonzero(coefficients)
    )  # type: ignore[operator]
    draws = {
        name: torch.from_numpy(np.asarray(values[p]))[None, None].to(p.raw)
        for name, p in model.params.items()
    }
    point, unsettled = chosen.point, int((~chosen.table["converged"]).sum()) if to_select else 0
    progress.check({"objective": point["objective"]}, draws)
    message = f"{point['size']} of {design.width} columns at strength {chosen.strength:.4g}"
    if unsettled or not point["converged"]:
        message += (
            f"; {unsettled or 'the final'} point(s) of the path stopped short. Raise max_steps"
        )
    converged = bool(point["converged"] and chosen.table["converged"][chosen.table["chosen"]].all())
    diagnostics = Diagnostics(
        converged,
        message,
        int(chosen.table["steps"].sum() + point["steps"]),
        objective=float(point["objective"]),
    )
    return Result(
        draws,
        diagnostics,
        details={
            "path": chosen.table,
            "path_coefficients": chosen.path.coefficients,
            "refit": refit,
        },
    )
