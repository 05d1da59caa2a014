"""Charts that suit any model: its fit, its forecast, and the contributions to its target."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from torch import Tensor

from torchdemand.analysis.decomposition import contributions
from torchdemand.analysis.draws import LEVEL, Draws, Fitted, series_labels
from torchdemand.analysis.forecasting.forecast import forecast, wide_forecast
from torchdemand.analysis.prediction import predict
from torchdemand.data.arguments import Names
from torchdemand.modules.likelihoods.sampling import as_draws
from torchdemand.report.charts import description
from torchdemand.report.charts.description import Chart, by_role, chosen_positions, series_title
from torchdemand.report.charts.drawing import draw
from torchdemand.report.style import BLUE, GREY, ORANGE, escaped

_FITTED_DRAWS = 50
_COLOURS = {"mean": BLUE, "fitted": ORANGE, "actual": GREY, "baseline": ORANGE}


def _time_chart(fit: Fitted, title: str, x_label: str, **lines: pd.DataFrame) -> Chart:
    """The first target against time, with a table for each of the named lines."""
    parts = [table.assign(split=name, colour=_COLOURS[name]) for name, table in lines.items()]
    return Chart("lines", title, pd.concat(parts), fit.model.targets[0], x_label, combine="sum")


def fitted_chart(fit: Fitted) -> Chart:
    """Every series, for the page to sum. It has no intervals, and so needs only a few draws."""
    model, panel = fit.model, fit.panel
    batch = model.prepare(panel)

    @as_draws()  # the quantile is not used, and a sample costs less
    def expected(_: slice) -> Tensor:
        mean = model.outlook(batch, batch.target.new_full((1, 1, 1), 0.5))[0]
        return mean.select(-3, 0) if batch.target.dim() > 2 else mean

    fitted = Draws.of(fit).first(_FITTED_DRAWS).map(expected, batch.target.numel()).mean(0)
    actual = panel.array(model.targets[0])
    cells = (batch.usable.cpu().numpy() & np.isfinite(actual + fitted)).nonzero()
    keys = by_role(fit, panel.key_frame(*cells), x=panel.time)
    lines = {"actual": keys.assign(mean=actual[cells]), "fitted": keys.assign(mean=fitted[cells])}
    return _time_chart(fit, "Actual and fitted", "", **lines)


def plot_fit(fit: Fitted, series: Any = None, *, level: float = LEVEL) -> Figure:
    """The target and its predictive interval over time, for some series, by default the largest.

    Args:
        fit: from `td.fit` or `td.load`, of any model.
        series: a label or a (group, item) tuple, or a list of them. None draws the four largest.
        level: the probability that each central interval holds, between 0 and 1.
    """
    panel, shown = fit.panel, description.chosen_series(fit, series)
    rows = np.isin(panel.row_series, shown)
    table = np.full((len(panel), 3), np.nan)
    table[rows] = predict(Draws.of(fit), panel, None, level, rows)[["mean", "lower", "upper"]]
    mean, lower, upper = (panel.spread(column, np.nan) for column in table.T)
    baselines = _baselines(fit, shown) if fit.model.terms_with("process") else {}
    actual, time = panel.array(fit.model.targets[0]), pd.DataFrame({"x": panel.timeline.labels})
    charts = []
    for index in shown:
        lines = {"mean": time.assign(mean=mean[index], lower=lower[index], upper=upper[index])}
        lines["actual"] = time.assign(mean=actual[index])
        if baselines:
            lines["baseline"] = time.assign(mean=baselines[index] + 0 * mean[index])  # keeps gaps
        charts.append(_time_chart(fit, "", "", **lines))
    dots = {"actual": {"linestyle": "", "marker": ".", "markersize": 3}}
    height = 2.4 if len(shown) > 1 else 3.6
    result = draw(charts, level, "above", dots, width=9, height=height)
    if panel.shape[0] > 1:
        keys = panel.key_frame(np.array(shown)).to_dict("records")
        for axes, labels in zip(result.axes, keys, strict=True):
            axes.set_title(escaped(series_title(labels)), loc="left", fontsize="medium")
    result.axes[-1].set_xlabel(escaped(panel.time))
    return result


def _baselines(fit: Fitted, series: list[int]) -> dict[int, np.ndarray]:
    """These series' mean baseline in each period, as `contributions` counts it."""
    model, batch = fit.model, fit.model.prepare(fit.panel)

    def baseline(_: slice) -> Tensor:
        parts = (term(batch.terms[name]) for name, term in model.terms_with("baseline").items())
        return model.likelihood.expected(sum(parts, 0 * batch.usable))[:, series]

    return dict(zip(series, Draws.of(fit).map(baseline, batch.target.numel()).mean(0), strict=True))


def plot_forecast(
    fit: Fitted,
    periods: int = 13,
    series: Any = None,
    *,
    level: float = LEVEL,
    plan: pd.DataFrame | None = None,
    by: Names = None,
) -> Figure:
    """The history and the forecast of the target, or of a VAR's first column, for some series.

    Args:
        fit: from `td.fit` or `td.load`, of any model.
        periods: how many after the data.
        series: a series' label, or a list of them, where a (group, item) tuple will do. None draws
            the four largest that have a forecast. With `by`, these are labels of the totals.
        level: the probability that each central interval holds, between 0 and 1.
        plan: future inputs, as for `fit.forecast`. Any that it omits are assumed, with a warning.
        by: draw totals by the group, the item, levels of the product tree, or the "chain".
    """
    panel, model = fit.panel, fit.model
    if model.terms_with("dynamics") and not model.columns and plan is None and by is None:
        # Unlike `fit.forecast`, this keeps the series that have ended.
        future = forecast(fit, periods, level=level)[: panel.shape[0] * periods]
        future = future.assign(**panel.key_frame(np.arange(len(future)) // periods))
    else:
        future = wide_forecast(fit, periods, plan, level, by, sum_periods=False)
    labels = {name: x[codes] for name, (x, codes) in series_labels(fit).items() if name in future}
    keys = pd.DataFrame(labels, range(panel.shape[0]), dtype=object)
    keys.index = pd.Index(_joined(keys))
    history = pd.DataFrame(panel.array(model.targets[0]), keys.index)
    history, keys = history.groupby(level=0, sort=False).sum(min_count=1), keys.drop_duplicates()
    future = future.assign(x=future[panel.time]).set_axis(_joined(future[list(keys)]))
    sizes = history.abs().sum(axis=1).where(history.index.isin(future.index))
    charts = []
    for at in chosen_positions(series, panel.series if by is None else history.index, sizes):
        actual = pd.DataFrame({"x": panel.timeline.labels, "mean": history.iloc[at].to_numpy()})
        mean = future[future.index == history.index[at]][["x", "mean", "lower", "upper"]]
        title = series_title(keys.iloc[at])
        charts.append(_time_chart(fit, title, panel.time, actual=actual, mean=mean))
    return draw(charts, level, styles={"actual": {"linewidth": 0.8}}, width=9, height=2.4)


def _joined(keys: pd.DataFrame) -> list[str]:
    """Each row's labels as one name."""
    return [", ".join(map(str, row)) for row in keys.astype(object).to_numpy()]


def contributions_chart(fit: Fitted, table: pd.DataFrame) -> Chart:
    table, label = by_role(fit, table, x="component"), f"Total {fit.model.targets[0]}"
    return Chart("intervals", "Contributions", table, label, reference=0)


def plot_contributions(fit: Fitted, *, level: float = LEVEL) -> Figure:
    """Each component's total contribution to the target.

    Args:
        fit: from `td.fit` or `td.load`, of any model.
        level: the probability that each central interval holds, between 0 and 1.
    """
    chart = contributions_chart(fit, contributions(fit, level=level))
    return draw([chart], level, height=1.4 + 0.3 * len(chart.table))
