"""A VAR at other strengths of fusion, from stores with equal effects to independent stores."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchdemand.analysis.draws import Draws, Fitted, term_of
from torchdemand.analysis.rows import panel_of_rows
from torchdemand.analysis.var.dynamics import effects
from torchdemand.analysis.var.sample import TrainingSeries
from torchdemand.data.panel import Panel
from torchdemand.errors import DataError, check_count, check_flag
from torchdemand.inference.var.errors import Within
from torchdemand.inference.var.selection import fusing_strength

_RATIOS = 0.5 ** np.arange(7)  # of the strength that fuses everything
_HELD_OUT = 0.2  # of the periods


def at_fusion(
    fit: Fitted, fusion: float, *, reselect: bool = False, bootstrap: int | None = None
) -> Any:
    """The `Fit` at another strength of fusion, for any analysis or plot.

    Args:
        fit: of a VAR on two or more stores.
        fusion: the strength, where 0 leaves every store to itself.
        reselect: choose sparsity anew, as the model did. Otherwise fusion alone changes.
        bootstrap: replicates for the intervals; by default as many as `fit` had.
    """
    return _refitted(fit, fit.panel, fusion, reselect, bootstrap)


def fusion_path(
    fit: Fitted,
    fusion: Iterable[float] | None = None,
    *,
    reselect: bool = False,
    holdout: int | None = None,
) -> pd.DataFrame:
    """A row for each strength of `fusion`, from fused to separate. Each takes two refits.

    The columns describe the fit that `at_fusion` gives: its `sparsity`, the number of `distinct`
    non-zero values, of effects `differing` between stores, the mean `clusters` of an effect that
    is present, and `bic`. `holdout_error` is the root mean square error one period ahead, in
    standard deviations of each series. `cost` is how much larger that is than at the `chosen`
    strength, as a share, and `cost_sd` its standard error.

    Args:
        fit: of a VAR on two or more stores.
        fusion: the strengths; by default halving from full fusion, and 0. The fit's own is added.
        reselect: choose sparsity anew at each strength, which lets it make up for lost fusion.
        holdout: how many last periods to forecast from a fit without them; by default a fifth.
    """
    chosen, panel = _strengths(fit)["fusion"], fit.panel
    if fusion is not None and not isinstance(fusion, Iterable):
        raise ValueError(f"fusion must be a list of strengths, not {fusion!r}.")
    listed = _default_strengths(fit, chosen) if fusion is None else map(float, fusion)
    strengths = sorted({chosen, *listed}, reverse=True)
    periods = max(round(_HELD_OUT * panel.shape[1]), 2) if holdout is None else holdout
    earlier = _without_last(panel, check_count("holdout", periods, 2))

    squares = np.stack([_holdout_squares(fit, earlier, each, reselect) for each in strengths])
    reference = squares[strengths.index(chosen)]
    error, least = np.sqrt(squares.mean(1)), np.sqrt(reference.mean())
    # Stores share shocks, so whole periods are the independent units.
    extra_sd = (squares - reference).std(1, ddof=1) / np.sqrt(len(reference))
    fits = (at_fusion(fit, each, reselect=reselect, bootstrap=0) for each in strengths)
    table = pd.DataFrame(map(_path_row, fits))
    return table.assign(
        holdout_error=error,
        cost=error / least - 1,
        cost_sd=extra_sd / (2 * error * least),
        chosen=table["fusion"] == chosen,
    )


def _strengths(fit: Fitted) -> dict[str, float]:
    """The strengths of fusion and sparsity that the fit chose."""
    term_of(fit, "dynamics")
    if len(fit.panel.groups) < 2:
        raise DataError("Fusion needs at least two stores. Give the panel a group=.")
    if "strengths" not in fit.result.details:
        raise ValueError("Only a plain VAR from td.fit has a path of fusion.")
    return fit.result.details["strengths"]


def _refitted(
    fit: Fitted, panel: Panel, fusion: float, reselect: bool, bootstrap: int | None
) -> Fitted:
    held = _strengths(fit) | {"fusion": float(fusion), "lags": term_of(fit, "dynamics")[1].lags}
    if check_flag("reselect", reselect):
        del held["sparsity"]
    options: dict[str, Any] = {} if bootstrap is None else {"bootstrap": bootstrap}
    refit = fit.refit(panel, lambda arguments: arguments.update(held), **options)
    if term_of(refit, "dynamics")[1].strengths["fusion"] != [fusion]:
        raise ValueError(f"{type(fit.model).__name__} takes no fusion=, so it cannot be changed.")
    return refit


def _default_strengths(fit: Fitted, chosen: float) -> list[float]:
    """Zero, and halvings of the strength that fuses all stores, unless near the chosen one."""
    term, regression = term_of(fit, "dynamics")[1], TrainingSeries(fit).regression()
    precision = torch.from_numpy(Draws.of(fit).map(lambda _: term.vector.precision(), 1)[0])
    slope = Within(regression).gradient(precision)(regression.pooled()) * term.free.cpu()
    grid = fusing_strength(slope, term.pair_weights) * _RATIOS
    apart = (each for each in grid if not 0.8 * chosen < each < 1.25 * chosen)
    return [0.0, *(float(f"{each:.2g}") for each in apart)]


def _without_last(panel: Panel, periods: int) -> Panel:
    before = panel.row_period < panel.shape[1] - periods
    if not np.isin(panel.row_series, panel.row_series[before]).all():
        raise DataError(
            f"Some {panel.group} has no data before the last {periods} periods. Give a smaller "
            "holdout=."
        )
    return panel_of_rows(panel, before)


def _holdout_squares(fit: Fitted, earlier: Panel, fusion: float, reselect: bool) -> np.ndarray:
    """Each later period's mean squared error, for a fit to the `earlier` ones."""
    try:
        refit = _refitted(fit, earlier, fusion, reselect, 0)
    except DataError as error:
        raise DataError(f"Without the held-out periods, the fit fails. {error}") from error
    batch, later = refit.model.prepare(fit.panel), slice(earlier.shape[1], None)
    errors = Draws.of(refit).map(lambda _: batch.target - refit.model(batch), 1)[0]
    squares = np.ma.masked_where(~batch.observed.cpu().numpy(), errors**2)[..., later]
    by_period = squares.mean((0, 1)).compressed()
    if len(by_period) < 2:
        raise DataError("Too few of the held-out periods are complete. Give a larger holdout=.")
    return by_period


def _path_row(fit: Fitted) -> dict[str, float]:
    details = fit.result.details
    by_store = effects(fit).assign(nonzero=lambda table: table["mean"].replace(0, np.nan))
    by_effect = by_store.groupby(["lag", "response", "impulse"])
    distinct, clusters = by_effect["nonzero"].nunique(), by_effect["cluster"].max()
    return {
        "fusion": details["strengths"]["fusion"],
        "sparsity": details["strengths"]["sparsity"],
        "distinct": distinct.sum(),
        "differing": (clusters > 1).sum(),
        "clusters": clusters[distinct > 0].mean() if distinct.any() else 1.0,
        "bic": details["bic"],
    }
