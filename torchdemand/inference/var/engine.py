"""`td.fit` for a vector autoregression."""

from typing import Any

import pandas as pd
import torch

from torchdemand.data.panel import Panel
from torchdemand.errors import DataError, check_count, choose, listing, warn
from torchdemand.inference.progress import Progress
from torchdemand.inference.result import Diagnostics, Result
from torchdemand.inference.var.bootstrap import standard_errors
from torchdemand.inference.var.errors import Across, Within
from torchdemand.inference.var.estimator import Estimator
from torchdemand.inference.var.selection import NAMES, Selector, distinct
from torchdemand.modules import Autoregression, Model

_LEAST_COMMON = 5


def var_name(model: Model) -> str | None:
    """The name of the model's one term, if that is an autoregression."""
    (name, term), *others = model.terms.items()
    return name if isinstance(term, Autoregression) and not others else None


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
    """Select the strengths, alternate to convergence, and bootstrap, in float64.

    `docs/multistore-var.md` describes the options.
    """
    if smoothing is not None and not smoothing > 0:
        raise ValueError(
            f"smoothing must be positive, not {smoothing}. Leave it out to fuse exactly."
        )
    if bootstrap:
        check_count("bootstrap", bootstrap, 2)
    name, precise = var_name(model), model._copy().double()
    term: Any = precise.terms[name]
    batch = precise.prepare(panel)
    vector = term.vector
    across = getattr(model, "across", False)
    data = batch.terms[str(name)]
    rows = vector.to_grid(batch.observed).all(-1)
    if across:
        common = rows.all(0).expand_as(rows)
        if common[0].sum() < _LEAST_COMMON:
            raise DataError(
                f"errors='across' needs periods of {panel.time!r} that all stores share, and "
                f"there are {common[0].sum()}."
            )
        if lost := int((rows & ~common).sum()):
            warn(
                "errors='across' uses only the periods that all stores share, and leaves out "
                f"{lost} store-period(s)."
            )
        rows = common
    regression = term.regression(data, data["values"], rows)
    estimator = Estimator(term, (Across if across else Within)(regression), smoothing)
    given = {name: list[float]() for name in NAMES} | getattr(model, "strengths", {})
    selector = Selector(
        estimator, given, choose("criterion", criterion, {"bic": False, "aicc": True}), progress
    )
    progress.phase("selection", None)
    at, *strengths = selector.run()
    objectives: list[float] = []

    def report(objective: torch.Tensor) -> None:
        objectives.append(float(objective))
        progress.step({"objective": objectives[-1]})

    at = estimator.alternate(
        at, strengths[0], strengths[1], tolerance, check_count("max_steps", max_steps), report
    )
    errors = regression.residuals(at.b)
    shared = distinct(at.b).sum(-1) / len(at.b)
    # Residuals are too small by the share of freedom that each equation used.
    spare = (regression.count[:, None] - shared - data["others"].shape[-1]).clamp_min(1).sqrt()
    values = {
        term.coefficient: at.b,
        term.others: regression.others(at.b),
        vector.precision: estimator.errors.blocks(at.omega),
        vector.covariance: errors.mT @ errors / spare[:, :, None] / spare[:, None, :],
    }
    draws = {
        key: values[param][None, None].to(model.dtype).contiguous()
        for key, param in precise.params.items()
    }
    chosen = dict(zip(NAMES, (*strengths[0], *strengths[1]), strict=True))
    details = {
        "strengths": chosen,
        "selection": pd.DataFrame(selector.rows),
        "objectives": objectives,
    } | ({"precision": at.omega[0]} if across else {})
    converged = at.converged
    if bootstrap:
        details["sd"], replicated = standard_errors(
            estimator, at, (strengths[0], strengths[1]), data, rows, bootstrap, progress
        )
        converged = converged and replicated
    with precise.using({key: value[0, 0].double() for key, value in draws.items()}):
        explosive = (torch.linalg.eigvals(term.companion()).abs().amax(-1) >= 1).tolist()
    if any(explosive):
        stores = [
            group
            for group, bad in zip(panel.groups, explosive, strict=True)
            if bad and group is not None
        ]
        warn(
            f"The fitted dynamics are unstable{f' for {listing(stores)}' if stores else ''}, so "
            "forecasts explode. Try difference=True."
        )
    progress.check({"objective": objectives[-1]}, draws)
    message = f"{int(distinct(at.b).sum())} distinct effects at " + ", ".join(
        f"{key} {value:.3g}" for key, value in chosen.items()
    )
    advice = "" if converged else ". Raise max_steps or tolerance"
    return Result(
        draws,
        Diagnostics(converged, message + advice, len(objectives) // 2, objective=objectives[-1]),
        details=details,
    )
