"""A fit in ArviZ's format."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from torchdemand.analysis.draws import Draws, Fitted
from torchdemand.core.param import SERIES
from torchdemand.modules.predictor import pointwise_log_likelihood

_STAT_NAMES = {"log_density": "lp", "acceptance": "acceptance_rate", "steps": "n_steps"}
_RESERVED = ("chain", "draw", "sample", "observation")  # the axes of ArviZ, and of the data


def to_arviz(fit: Fitted, log_likelihood: bool) -> Any:
    with warnings.catch_warnings(action="ignore", category=FutureWarning):  # 0.23 announces 1.0
        import arviz

    model, panel, result = fit.model, fit.panel, fit.result
    posterior = {}
    dims: dict[str, list[str]] = {}
    coords: dict[str, Any] = {}
    for own, value in result.draws.items():
        param, name = model.params[own], f"{own}_" if own in _RESERVED else own
        if param.mask is not None:
            value = value.masked_fill(~param.mask, float("nan"))
        axes = {axis: labels for axis, labels in param.dims.items() if labels != [None]}
        shape = *value.shape[:2], *map(len, axes.values())
        posterior[name] = param.in_units(value).reshape(shape).cpu().numpy()
        dims[name] = []
        for axis, labels in axes.items():
            axis = "_".join(panel.keys[1:]) if axis == SERIES else axis
            # An axis whose name is taken, with other labels, gets the parameter's name in front.
            axis = f"{axis}_" if axis in _RESERVED else axis
            if coords.setdefault(axis, labels) != labels or axis in result.draws:
                axis = f"{name}_{axis}"
            coords[axis] = labels
            dims[name].append(axis)

    batch, target = model.prepare(panel), model.likelihood.target
    observed = batch.observed.cpu().numpy()
    *column, series, periods = observed.nonzero()
    cells = panel.key_frame(series, periods).astype(str)
    if column:
        cells["column"] = np.array(model.targets)[column[0]]
    values = np.stack([panel.array(name) for name in model.targets]).reshape(observed.shape)
    target = f"{target}_observed" if target in (*posterior, *coords, *_RESERVED) else target
    coords["observation"] = cells.agg(" ".join, axis=1).tolist()
    dims[target] = ["observation"]
    groups: dict[str, Any] = {"posterior": posterior}
    groups["observed_data"] = {target: values[observed]}
    if result.stats:
        stats = {_STAT_NAMES.get(k, k): v.cpu().numpy() for k, v in result.stats.items()}
        groups["sample_stats"] = stats
    if log_likelihood:

        def pointwise(_: slice) -> Tensor:
            density = pointwise_log_likelihood(model, batch)
            return (density - model.likelihood.log_slope(batch.target))[:, batch.observed]

        chains = len(next(iter(result.draws.values())))
        flat = Draws.of(fit, every=True).map(pointwise, observed.size)
        groups["log_likelihood"] = {target: flat.reshape(chains, -1, flat.shape[-1])}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(More chains|chain dimension).*")
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups, coords=coords, dims=dims)
        return arviz.from_dict(groups, coords=coords, dims=dims)


def leave_one_out(fit: Fitted) -> pd.DataFrame:
    """By row: the `actual` target, and its Pareto-smoothed leave-one-out `elpd` and shape `k`."""
    if len(Draws.of(fit)) == 1:
        raise ValueError("A point estimate has no leave-one-out density. Give a held-out frame.")
    data = to_arviz(fit, True)
    with warnings.catch_warnings(action="ignore"):  # the table reports the large shapes instead
        import arviz

        loo = arviz.loo(data, pointwise=True, reff=1.0)
    (actual,) = data.observed_data.data_vars.values()
    elpd = loo.loo_i if hasattr(loo, "loo_i") else loo.elpd_i
    columns = {"actual": actual, "elpd": elpd, "k": loo.pareto_k}
    rows = actual["observation"].values
    return pd.DataFrame({name: np.asarray(x) for name, x in columns.items()}, rows)
