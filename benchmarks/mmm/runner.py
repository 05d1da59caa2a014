"""What the runners share: the job they are given, and one way to score every tool."""

import json
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr

from mmm.cases import ALL_CASES, Case


@dataclass(frozen=True)
class Job:
    """One fit. Peers run for `draws`; torchdemand runs until `min_ess`."""

    case: Case
    train: pd.DataFrame
    holdout: pd.DataFrame
    seed: int
    draws: int
    min_ess: int
    warm_up: bool


@dataclass(frozen=True)
class Outcome:
    """A finished fit. `prediction` has the posterior mean of each hold-out row, in order."""

    seconds: float
    posterior: xr.Dataset
    divergences: int
    prediction: np.ndarray
    converged: bool | None = None
    cpu_seconds: float | None = None
    #: By channel, the mean and 90% interval of ROI, and of a best frequency.
    answers: dict[str, list[float]] | None = None


def mixing(posterior: xr.Dataset) -> dict[str, Any]:
    """Return the least bulk ESS, its parameter, and the largest rank-normalised R-hat."""
    ess, rhat = {}, {}
    for name, variable in posterior.data_vars.items():
        draws = variable.transpose("chain", "draw", ...).to_numpy()
        draws = draws.reshape(*draws.shape[:2], -1)
        if not np.isfinite(draws).all():
            raise ValueError(f"The draws of {name} are not all finite.")
        # Entries that the model holds fixed have no ESS.
        draws = draws[..., np.ptp(draws, axis=(0, 1)) > 0]
        if draws.size:
            entries = xr.Dataset({"x": (("chain", "draw", "entry"), draws)})
            ess[str(name)] = float(az.ess(entries, method="bulk")["x"].min())
            rhat[str(name)] = float(az.rhat(entries, method="rank")["x"].max())
    slowest = min(ess, key=ess.__getitem__)
    return {"ess": ess[slowest], "slowest_parameter": slowest, "rhat": max(rhat.values())}


def serve(fit: Callable[[Job], Outcome], packages: Sequence[str]) -> None:
    """Run the job in the first argument (JSON) and write its scores to the file in the second."""
    request = json.loads(sys.argv[1])
    case = ALL_CASES[request.pop("case")]
    train, holdout = case.split(Path(request.pop("data")))
    job = Job(case, train, holdout, **request)
    outcome = fit(job)
    if job.warm_up:
        Path(sys.argv[2]).write_text("{}")
        return
    actual = holdout[case.target].to_numpy()
    scores = {
        "seconds": outcome.seconds,
        **mixing(outcome.posterior),
        "divergences": outcome.divergences,
        "converged": outcome.converged,
        "cpu_seconds": outcome.cpu_seconds,
        "answers": outcome.answers,
        "wape": float(np.abs(actual - outcome.prediction).sum() / np.abs(actual).sum()),
        "chains": outcome.posterior.sizes["chain"],
        "draws": outcome.posterior.sizes["draw"],
        "versions": {name: version(name) for name in (*packages, "arviz")},
    }
    Path(sys.argv[2]).write_text(json.dumps(scores))
