"""Charts of a sparse regression and of promotion lift."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from torchdemand.analysis.draws import Fitted
from torchdemand.analysis.promotion.lift_totals import PromotionLift
from torchdemand.analysis.promotion.selection import required_term, selection_path
from torchdemand.report.charts.description import Chart, Mark
from torchdemand.report.charts.drawing import draw
from torchdemand.report.style import BLUE, DASHED, ORANGE, escaped, figure

_MOST_NAMED, _MOST_DRAWN = 8, 500  # coefficients


def plot_path(fit: Fitted) -> Figure:
    """Each coefficient, per standard deviation of its column, as the penalty's strength falls.

    Args:
        fit: of a `SparseDemand`, from `td.fit`.
    """
    term, table = required_term(fit), selection_path(fit)
    chosen = table[table["chosen"]].iloc[0]
    table = table[table["alpha"].fillna(0) == np.nan_to_num(chosen["alpha"])]
    scale = (term.mean.unit / term.coefficient.unit).cpu().numpy()
    values = fit.result.details["path_coefficients"] * scale
    order = np.argsort(-np.abs(values[table["chosen"].to_numpy().argmax()]), kind="stable")
    order = order[values.any(0)[order]]
    strengths, named = table["strength"].fillna(1), order[:_MOST_NAMED]
    result, (axes,) = figure(width=9, height=4.5)
    axes.plot(strengths, values[:, order[_MOST_NAMED:_MOST_DRAWN]], color="#bbbbbb", linewidth=0.5)
    lines = axes.plot(strengths, values[:, named], marker="." if len(table) == 1 else None)
    axes.axvline(np.nan_to_num(chosen["strength"], nan=1), **DASHED)
    axes.set(title="Coefficient paths", xscale="log")
    axes.set(xlabel="Strength (dashed: chosen)", ylabel="Log units per standard deviation")
    axes.invert_xaxis()
    labels = [escaped(term.encoding.labels[j]) for j in named]
    result.legend(lines, labels, loc="outside right upper", frameon=False, fontsize="small")
    return result


def plot_selection(fit: Fitted) -> Figure:
    """The cross-validated error, or else the BIC, along each alpha's path.

    Args:
        fit: of a `SparseDemand`, from `td.fit`.
    """
    table = selection_path(fit).fillna({"strength": 1})
    alphas = table["alpha"].map(lambda x: "path" if np.isnan(x) else f"alpha = {x:g}")
    colours = [f"C{index % 10}" for index in alphas.factorize()[0]]
    table = table.assign(x=table["strength"], split=alphas, colour=colours)
    if "error" in table:
        error, margin = table["error"], table["standard_error"]
        table = table.assign(mean=error, lower=error - margin, upper=error + margin)
        label = "Cross-validated squared error of log units"
    else:
        table, label = table.assign(mean=table["bic"]), "BIC"
    chosen = table[table["chosen"]].iloc[0]
    mark = Mark(f"chosen: {chosen['size']} columns", chosen["x"], chosen["mean"], "black")
    chart = Chart("lines", "Choice of strength", table, label, "Strength", marks=[mark])
    result = draw([chart], legend="inside")
    result.axes[0].set_xscale("log")
    result.axes[0].invert_xaxis()
    return result


def plot_lift(lift: PromotionLift) -> Figure:
    """The distribution of lift over the promoted rows.

    Args:
        lift: the result of `td.analysis.promotion_lift`.
    """
    values = lift.rows["lift"].to_numpy()
    overall = lift.by()["lift"].item()
    result, (axes,) = figure()
    low, high = np.quantile(values, [0.001, 0.999])
    axes.hist(values, np.geomspace(low / 1.05, high * 1.05, 50).tolist(), color=BLUE)
    axes.axvline(1, label="no effect", **DASHED)
    axes.axvline(overall, color=ORANGE, label=f"overall: {overall:.2f}")
    axes.set(title="Promotion lift", xscale="log")
    axes.set(xlabel="Lift: actual over baseline units", ylabel="Promoted rows")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 1.5, 2, 3, 5) if high < 30 * low else (1, 3)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.minorticks_off()
    axes.legend(frameon=False)
    return result
