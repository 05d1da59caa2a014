"""A multi-store VAR's effects, networks, impulse responses and diagnostics."""

import numpy as np
import pandas as pd
import scipy.special
import scipy.stats
import torch

from torchdemand.analysis.draws import LEVEL, Draws, Fitted, tails, term_of
from torchdemand.errors import check_count, choose


def _long_table(values: np.ndarray, **axes: object) -> pd.DataFrame:
    """A row per element of `values`, with a column of labels for each axis."""
    positions = np.indices(values.shape).reshape(len(axes), -1)
    keys = {name: pd.Index(axes[name])[at] for name, at in zip(axes, positions, strict=True)}
    return pd.DataFrame(keys).assign(mean=values.ravel())


def _companion(fit: Fitted) -> np.ndarray:
    """The companion matrices, `[group, state, state]`, in the units of the transformed series."""
    term = term_of(fit, "dynamics")[1]
    unit = term.vector.unit.repeat(term.lags)
    return Draws.of(fit).map(lambda _: term.companion() * (unit[:, None] / unit), 1)[0]


def effects(fit: Fitted, *, level: float = LEVEL) -> pd.DataFrame:
    """The effect on `response` of one unit of `impulse`, `lag` periods before, zeros included.

    The columns are `group`, `lag`, `response`, `impulse`, `mean`, `sd`, `lower`, `upper` and
    `cluster`. Stores with the same `cluster` share that effect exactly. `sd`, `lower` and `upper`
    need a fit with `bootstrap=`.

    Args:
        fit: of a `MultiStoreVAR`, or another model with an `Autoregression`.
        level: the probability that each central interval holds, between 0 and 1.
    """
    term = term_of(fit, "dynamics")[1]
    names, groups = term.vector.variables, fit.panel.groups
    mean = _companion(fit)[:, : len(names)]
    sd = np.full_like(mean, np.nan)
    if (spread := fit.result.details.get("sd")) is not None:
        sd = term.coefficient.in_units(spread.to(term.free)).cpu().numpy()
    shape, lags = (len(groups), len(names), term.lags, -1), range(1, term.lags + 1)
    mean, sd = (x.reshape(shape).swapaxes(1, 2) for x in (mean, sd))
    table = _long_table(mean, group=groups, lag=lags, response=names, impulse=names)
    lower, upper = mean.ravel() + scipy.special.ndtri(tails(level))[:, None] * sd.ravel()
    cluster = scipy.stats.rankdata(mean, "dense", axis=0).ravel().astype(int)
    return table.assign(sd=sd.ravel(), lower=lower, upper=upper, cluster=cluster)


def between_columns(fit: Fitted, table: pd.DataFrame, impulse: str, response: str) -> pd.DataFrame:
    """The rows about one column's effects on another, with their `source` and `target` items."""
    vector, items = term_of(fit, "dynamics")[1].vector, fit.panel.items
    by_column = {
        name: dict(zip(vector.variables[i * len(items) :], items, strict=False))
        for i, name in enumerate(vector.names)
    }
    sources, targets = (choose("column", name, by_column) for name in (impulse, response))
    table = table[table["impulse"].isin(sources) & table["response"].isin(targets)]
    return table.assign(source=table["impulse"].map(sources), target=table["response"].map(targets))


def _nonzero(table: pd.DataFrame) -> pd.DataFrame:
    """The effects that are not zero, and whose interval, if there is one, excludes zero."""
    return table[(table["mean"] != 0) & ~(table["lower"] * table["upper"] <= 0)]


def networks(
    fit: Fitted, impulse: str, response: str, *, level: float = LEVEL, periods: int | None = None
) -> pd.DataFrame:
    """Each store's edges from a `source` item's `impulse` column to a `target` item's `response`.

    An edge's interval excludes zero; without a bootstrap, its estimate is not zero. The columns are
    `group`, `lag`, `source`, `target`, `mean`, `lower` and `upper`.

    Args:
        fit: of a VAR with items.
        impulse: the column of the model whose effects are wanted, such as the price.
        response: the column that they act on, such as the units.
        level: the probability that each central interval holds. A higher one leaves fewer edges.
        periods: give impulse responses summed over so many periods instead, with no intervals.
    """
    if periods is None:
        table = effects(fit, level=level)
    else:
        paths = impulse_responses(fit, periods, cumulative=True)
        table = paths[paths["step"] == periods].assign(lag=periods, lower=np.nan, upper=np.nan)
    table = _nonzero(between_columns(fit, table, impulse, response))
    columns = ["group", "lag", "source", "target", "mean", "lower", "upper"]
    return table.loc[table["source"] != table["target"], columns].reset_index(drop=True)


def similarity(fit: Fitted, impulse: str, response: str, *, level: float = LEVEL) -> pd.DataFrame:
    """The share of the row store's effects that the column store has too.

    The table is square, by `group`. A store with no effects has a blank row.

    Args:
        fit: of a `MultiStoreVAR`, or another model with an `Autoregression`.
        impulse: the column of the model whose effects are wanted, such as the price.
        response: the column that they act on, such as the units.
        level: an effect counts if its interval of this probability excludes zero. Without a
            bootstrap, any that is not zero counts.
    """
    table = _nonzero(between_columns(fit, effects(fit, level=level), impulse, response))
    groups = pd.Index(fit.panel.groups, name="group")
    effect = table.groupby(["lag", "response", "impulse"]).ngroup().to_numpy()
    has = np.zeros((len(groups), effect.max(initial=0) + 1))
    has[groups.get_indexer(table["group"]), effect] = 1
    counts = np.where(has.any(1), has.sum(1), np.nan)
    return pd.DataFrame(has @ has.T / counts[:, None], groups, groups)


def impulse_responses(fit: Fitted, periods: int = 12, *, cumulative: bool = False) -> pd.DataFrame:
    """The path of `response` after a one-unit shock to `impulse` alone, at each `step` from 0.

    The columns are `group`, `step`, `response`, `impulse` and `mean`.

    Args:
        fit: of a `MultiStoreVAR`, or another model with an `Autoregression`.
        periods: the last step.
        cumulative: sum the responses up to each step.
    """
    companion = _companion(fit)
    names = term_of(fit, "dynamics")[1].vector.variables
    steps = range(check_count("periods", periods) + 1)
    own = slice(len(names))
    paths = np.stack([np.linalg.matrix_power(companion, step)[:, own, own] for step in steps], 1)
    paths = paths.cumsum(1) if cumulative else paths
    return _long_table(paths, group=fit.panel.groups, step=steps, response=names, impulse=names)


def stability(fit: Fitted) -> pd.DataFrame:
    """Each store's largest root. Below one, shocks die out.

    The columns are `group`, the root's `radius`, and whether it is `stable`.

    Args:
        fit: of a `MultiStoreVAR`, or another model with an `Autoregression`.
    """
    radius = np.abs(np.linalg.eigvals(_companion(fit))).max(-1)
    return pd.DataFrame({"group": fit.panel.groups, "radius": radius, "stable": radius < 1})


def portmanteau(fit: Fitted, lags: int | None = None) -> pd.DataFrame:
    """Hosking's test that each store's residuals are white noise.

    The columns are `group`, `statistic`, `freedom` and `p_value`. The degrees of freedom subtract
    the store's non-zero coefficients.

    Args:
        fit: of a `MultiStoreVAR`, or another model with an `Autoregression`.
        lags: how many autocorrelations to test, more than the model's own lags. By default ten, or
            one more than the model's if that is larger.
    """
    term = term_of(fit, "dynamics")[1]
    batch = fit.model.prepare(fit.panel)
    lags = check_count("lags", max(10, term.lags + 1) if lags is None else lags, term.lags + 1)

    def errors(_: slice) -> torch.Tensor:
        return term.vector.to_grid(torch.where(batch.observed, batch.target - fit.model(batch), 0))

    residuals = Draws.of(fit).map(errors, 1)[0]
    used = term.vector.to_grid(batch.observed).all(-1).cpu().numpy()
    size = residuals.shape[-1]
    count = used.sum(-1)
    inverse = np.linalg.pinv(residuals.swapaxes(1, 2) @ residuals, hermitian=True)
    statistic = np.zeros(len(used))
    for lag in range(1, lags + 1):
        product = residuals[:, lag:].swapaxes(1, 2) @ residuals[:, :-lag]
        pairs = (used[:, lag:] & used[:, :-lag]).sum(-1)
        trace = np.einsum("gji,gjk,gkl,gli->g", product, inverse, product, inverse, optimize=True)
        statistic += count**2 / np.maximum(pairs, 1) * trace
    freedom = lags * size**2 - np.count_nonzero(_companion(fit)[:, :size], (1, 2))
    statistic[count <= size + lags] = np.nan
    table = pd.DataFrame({"group": fit.panel.groups, "statistic": statistic, "freedom": freedom})
    return table.assign(p_value=scipy.stats.chi2.sf(statistic, freedom))
