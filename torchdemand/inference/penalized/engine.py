"""`td.fit` for a sparse regression: select a strength, solve, and describe the residuals."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from torchdemand.core.component import constant
from torchdemand.data.panel import Panel
from torchdemand.errors import check_count, check_flag, choose, warn
from torchdemand.inference.anatomy import lone_obstacles
from torchdemand.inference.penalized import selection
from torchdemand.inference.penalized.paths import Folds
from torchdemand.inference.penalized.problem import Design
from torchdemand.inference.penalized.solver import Settings, SolverName
from torchdemand.inference.progress import Progress
from torchdemand.inference.result import Diagnostics, Result
from torchdemand.modules import LeastSquares, Model, SparseFeatures
from torchdemand.penalties.base import Scaled

#: The classes that this engine fits, each with the hooks that it does not call.
BYPASSED = (SparseFeatures, "prepare", "forward", "matrix"), (LeastSquares, "prepare", "loss")


def sparse_term(model: Model) -> SparseFeatures | None:
    """The model's only term, if the model is a sparse regression with no hook overridden."""
    plain = model.terms_with("selection") and not lone_obstacles(model, *BYPASSED)
    return next(iter(model.terms.values())) if plain else None


def observed_rows(model: Model, panel: Panel) -> tuple[np.ndarray, np.ndarray]:
    """The rows to fit, in an order that does not depend on the table's, and their targets."""
    batch = model.prepare(panel)
    order = np.lexsort((panel.row_period, panel.row_series))
    rows = order[batch.observed.cpu().numpy()[panel.row_series, panel.row_period][order]]
    likelihood: Any = model.likelihood
    return rows, likelihood.scaled(panel)[rows]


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
    limits = max(selection.PATH_TOLERANCE, tolerance), check_count("max_steps", max_steps)
    settings = Settings.of(term.penalty, solver, model.device, *limits)
    rows, target = observed_rows(model, panel)
    design = Design(term.matrix(panel, rows), target, needs_gram=not settings.compiled)
    penalty = settings.penalty
    has_alphas = isinstance(getattr(penalty, "alpha", 1), list)
    is_undecided = isinstance(penalty, Scaled) and (penalty.strength is None or has_alphas)
    to_select = strengths is not None or is_undecided
    by_error = choose("criterion", criterion, {"cv": True, "bic": False}) and to_select
    if to_select and not by_error and getattr(penalty, "share", 1) < 1:
        raise ValueError(
            "The BIC counts selected columns, which overstates a ridge fit's degrees of freedom. "
            "Use criterion='cv'."
        )
    labels = selection.fold_labels(panel, rows, split, folds) if by_error else None
    progress.phase("path", None)
    splits = Folds(design, labels, split == "forward")
    chosen = selection.select(splits, settings, strengths, tolerance, progress)
    intercept, coefficients = chosen.intercept, chosen.coefficients
    if term.penalized.any() and not (coefficients * term.penalized).any():
        warn(
            f"Every penalised coefficient is zero at strength {chosen.strength:.4g}. Lower the "
            "strength, or add features that matter."
        )
    if check_flag("refit", refit):
        intercept, coefficients = selection.unpenalized(splits.problems[0], settings, coefficients)

    residuals = design.residuals(None, np.array([intercept]), coefficients[None])[:, 0]
    likelihood: Any = model.likelihood
    values = term.values_for(intercept, coefficients)
    values |= likelihood.values_for(residuals, np.count_nonzero(coefficients))
    draws = {name: constant(values[p])[None, None].to(p.raw) for name, p in model.params.items()}
    progress.check({"objective": chosen.point["objective"]}, draws)
    details = {"path": chosen.table, "path_coefficients": chosen.path.coefficients, "refit": refit}
    return Result(draws, _verdict(chosen, to_select), details=details)


def _verdict(chosen: selection.Selection, selected: bool) -> Diagnostics:
    point, table = chosen.point, chosen.table
    unconverged = int((~table["converged"]).sum()) if selected else 0
    message = f"{point['size']} of {len(chosen.coefficients)} columns"
    message += "" if np.isnan(chosen.strength) else f" at strength {chosen.strength:.4g}"
    if unconverged or not point["converged"]:
        points = unconverged or "the final"
        message += f"; {points} point(s) of the path did not converge. Raise max_steps"
    converged = bool(point["converged"] and table["converged"][table["chosen"]].all())
    steps = int(table["steps"].sum() + point["steps"])
    return Diagnostics(converged, message, steps, objective=float(point["objective"]))
