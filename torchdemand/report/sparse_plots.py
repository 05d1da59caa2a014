"""Plots of a sparse regression and of promotion lift."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from torchdemand.analysis.draws import Fitted
from torchdemand.analysis.promotion.lift_totals import PromotionLift
from torchdemand.analysis.promotion.selection import required_term, selection_path
from torchdemand.report.style import BLUE, GREY, ORANGE, figure, text

_NAMED = 8


def plot_path(fit: Fitted) -> Figure:
    """Each coefficient, per standard deviation of its column, as the strength falls.

    Args:
        fit: of a `SparseDemand`, from `td.fit`.
    """
    term, table = required_term(fit), selection_path(fit)
    chosen = table[table["chosen"]].iloc[0]
    table = table[table["alpha"].fillna(0) == np.nan_to_num(chosen["alpha"])]
    values = (
        fit.result.details["path_coefficients"]
        * (term.mean.unit / term.coefficient.unit).cpu().numpy()
    )
    order = np.argsort(-np.abs(values[table["chosen"].to_numpy().argmax()]), kind="stable")
    order = order[values.any(0)[order]]
    strengths = table["strength"].fillna(1)
    result, (axes,) = figure(width=9, height=4.5)
    axes.plot(strengths, values[:, order[_NAMED:500]], color="#bbbbbb", linewidth=0.5)
    lines = axes.plot(strengths, values[:, order[:_NAMED]], marker="." if len(table) == 1 else None)
    axes.axvline(
        np.nan_to_num(chosen["strength"], nan=1), color=GREY, linestyle="--", linewidth=0.8
    )
    axes.set(
        xscale="log",
        xlabel="Strength (dashed: chosen)",
        ylabel="Log units per standard deviation",
        title="Coefficient paths",
    )
    axes.invert_xaxis()
    result.legend(
        lines,
        [text(term.encoding.labels[j]) for j in order[:_NAMED]],
        loc="outside right upper",
        frameon=False,
        fontsize="small",
    )
    return result


def plot_selection(fit: Fitted) -> Figure:
    """The cross-validated error, or else the BIC, along each alpha's path.

    Args:
        fit: of a `SparseDemand`, from `td.fit`.
    """
    table = selection_path(fit).fillna({"strength": 1})
    score, label = (
        ("error", "Cross-validated squared error of log units")
        if "error" in table
        else ("bic", "BIC")
    )
    result, (axes,) = figure()
    for alpha, path in table.groupby("alpha", dropna=False):
        (line,) = axes.plot(
            path["strength"], path[score], label="path" if np.isnan(alpha) else f"alpha = {alpha:g}"
        )
        if score == "error":
            band = (path[score] + sign * path["standard_error"] for sign in (-1, 1))
            axes.fill_between(
                path["strength"], *band, color=line.get_color(), alpha=0.2, linewidth=0
            )
    chosen = table[table["chosen"]]
    axes.plot(
        chosen["strength"],
        chosen[score],
        "o",
        color="black",
        label=f"chosen: {chosen['size'].item()} columns",
    )
    axes.set(xscale="log", xlabel="Strength", ylabel=label, title="Choice of strength")
    axes.invert_xaxis()
    axes.legend(frameon=False)
    return result


def plot_lift(lift: PromotionLift) -> Figure:
    """The distribution of lift over the promoted rows.

    Args:
        lift: the result of `td.analysis.promotion_lift`.
    """
    values = (lift._amounts["units"] / lift._amounts["baseline"]).to_numpy()
    overall = lift.by()["lift"].item()
    result, (axes,) = figure()
    low, high = np.quantile(values, [0.001, 0.999])
    axes.hist(values, np.geomspace(low / 1.05, high * 1.05, 50).tolist(), color=BLUE)
    axes.axvline(1, color=GREY, linestyle="--", linewidth=0.8, label="no effect")
    axes.axvline(overall, color=ORANGE, label=f"overall: {overall:.2f}")
    axes.set(
        xscale="log",
        xlabel="Lift: actual over baseline units",
        ylabel="Promoted rows",
        title="Promotion lift",
    )
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 1.5, 2, 3, 5) if high < 30 * low else (1, 3)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.minorticks_off()
    axes.legend(frameon=False)
    return result
