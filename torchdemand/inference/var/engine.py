"""`td.fit` for a vector autoregression."""

import itertools
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchdemand.core.component import copy_of
from torchdemand.core.param import Param, substitute
from torchdemand.data.panel import Panel
from torchdemand.errors import DataError, check_count, choose, listing, warn
from torchdemand.inference.optimize.mode import as_one_draw
from torchdemand.inference.progress import Progress
from torchdemand.inference.result import Diagnostics, Result
from torchdemand.inference.var.bootstrap import standard_errors
from torchdemand.inference.var.errors import Across, Within
from torchdemand.inference.var.estimator import Estimate, Estimator
from torchdemand.inference.var.selection import Selector, distinct
from torchdemand.modules import Autoregression, Model, VectorGaussian
from torchdemand.modules.var.term import STRENGTHS

_LEAST_COMMON = 5
#: The classes that this engine fits, each with the hooks that it does not call.
BYPASSED = (Autoregression, "prepare", "forward"), (VectorGaussian, "loss")


def fit_var(
    model: Model,
    panel: Panel,
    progress: Progress,
    *,
    criterion: str = "bic",
    bootstrap: int = 0,
    smoothing: float | None = None,
    tolerance: float = 1e-9,
    max_steps: int = 200,
) -> Result:
    """Select strengths, alternate, and bootstrap, in float64. See `docs/multistore-var.md`."""
    if smoothing is not None and not smoothing > 0:
        raise ValueError(
            f"smoothing must be positive, not {smoothing}. Leave it out to fuse exactly."
        )
    if bootstrap:
        check_count("bootstrap", bootstrap, 2)
    precise = copy_of(model).double()
    ((name, term),) = precise.terms.items()
    batch, across = precise.prepare(panel), term.across
    data, rows = batch.terms[name], term.vector.to_grid(batch.observed).all(-1)
    rows = _common_rows(panel, rows) if across else rows
    regression = term.regression(data, data["values"], rows)
    estimator = Estimator(term, (Across if across else Within)(regression), smoothing)
    corrected = choose("criterion", criterion, {"bic": False, "aicc": True})
    selector = Selector(estimator, term.strengths, corrected, progress)
    progress.phase("selection", None)
    at, on_b, on_omega = selector.run()
    objectives: list[float] = []

    def report(objective: Tensor) -> None:
        objectives.append(float(objective))
        progress.step({"objective": objectives[-1]})

    max_steps = check_count("max_steps", max_steps)
    at = estimator.alternate(at, on_b, on_omega, tolerance, max_steps, report)
    values = _values(estimator, at, data["others"].shape[-1])
    with substitute(values):
        _warn_if_unstable(term, panel)
    draws = as_one_draw(model, {key: values[p].contiguous() for key, p in precise.params.items()})
    chosen = dict(zip(STRENGTHS, (*on_b, *on_omega), strict=True))
    details: dict[str, Any] = {"strengths": chosen, "selection": pd.DataFrame(selector.rows)}
    details |= {"objectives": objectives, "bic": selector.bic(at)}
    details |= {"precision": at.omega[0]} if across else {}
    converged = at.converged
    if bootstrap:
        details["sd"], replicated = standard_errors(
            estimator, at, (on_b, on_omega), data, rows, bootstrap, progress
        )
        converged = converged and replicated
    progress.check({"objective": objectives[-1]}, draws)
    strengths = ", ".join(f"{key} {value:.3g}" for key, value in chosen.items())
    message = f"{int(distinct(at.b).sum())} distinct effects at {strengths}"
    message += _sharing(at.b)
    message += "" if converged else ". Raise max_steps or tolerance"
    diagnostics = Diagnostics(converged, message, len(objectives) // 2, objective=objectives[-1])
    return Result(draws, diagnostics, details=details)


def _sharing(b: Tensor) -> str:
    """A sentence on how far the stores are fused, to add to the fit's message."""
    present, differing = int(b.any(0).sum()), int((b != b[:1]).any(0).sum())
    if len(b) == 1 or not present:
        return ""
    if not differing:
        return f". All {len(b)} stores are fused: they share every effect"
    return f". All {len(b)} stores share {present - differing} of the {present} effects present"


def _common_rows(panel: Panel, rows: Tensor) -> Tensor:
    common = rows.all(0).expand_as(rows)
    if common[0].sum() < _LEAST_COMMON:
        raise DataError(
            f"errors='across' needs periods of {panel.time!r} that all stores share, and there are "
            f"{common[0].sum()}."
        )
    if lost := int((rows & ~common).sum()):
        warn(
            f"errors='across' uses only the periods that all stores share, and leaves out {lost} "
            "store-period(s)."
        )
    return common


def _values(estimator: Estimator, at: Estimate, unpenalized: int) -> dict[Param, Tensor]:
    term, regression = estimator.term, estimator.errors.data
    errors = regression.residuals(at.b)
    # Correct the covariance for the degrees of freedom that each equation has used.
    shared = distinct(at.b).sum(-1) / len(at.b)
    root_df = (regression.count[:, None] - shared - unpenalized).clamp_min(1).sqrt()
    return {
        term.coefficient: at.b,
        term.others: regression.others(at.b),
        term.vector.precision: estimator.errors.blocks(at.omega),
        term.vector.covariance: errors.mT @ errors / root_df[:, :, None] / root_df[:, None, :],
    }


def _warn_if_unstable(term: Autoregression, panel: Panel) -> None:
    explosive = (torch.linalg.eigvals(term.companion()).abs().amax(-1) >= 1).tolist()
    if stores := list(itertools.compress(panel.groups, explosive)):
        where = "" if panel.group is None else f" for {listing(stores)}"
        warn(f"The fitted dynamics are unstable{where}, so forecasts explode. Try difference=True.")
