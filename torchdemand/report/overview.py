"""The main tables and figures of a fit, whichever terms its model has."""

import pandas as pd
from matplotlib.figure import Figure

from torchdemand.analysis import contributions, half_lives, marginal_roi, roi
from torchdemand.analysis.draws import Fitted
from torchdemand.analysis.media import media_terms
from torchdemand.report.fit_plots import plot_contributions, plot_fit
from torchdemand.report.media_plots import plot_response_curves, plot_roi


def main_tables(fit: Fitted) -> dict[str, pd.DataFrame]:
    """The tables that answer the model's question. The first is its headline."""
    analyses = [roi, marginal_roi, half_lives] if media_terms(fit.model) else []
    return {analysis.__name__: analysis(fit) for analysis in [*analyses, contributions]}  # type: ignore[operator, attr-defined]


def main_figures(fit: Fitted) -> dict[str, Figure]:
    plots = [plot_fit, plot_contributions]
    if media_terms(fit.model):
        plots += [plot_roi, plot_response_curves]
    return {plot.__name__.removeprefix("plot_"): plot(fit) for plot in plots}
