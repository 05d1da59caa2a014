"""The main tables and figures of a fit, whichever terms its model has."""

from collections.abc import Callable

import pandas as pd
from matplotlib.figure import Figure

from torchdemand.analysis import contributions, half_lives, marginal_roi, prior_shift, roi
from torchdemand.analysis.draws import Fitted
from torchdemand.analysis.media import media_terms
from torchdemand.errors import listing
from torchdemand.report.fit_plots import plot_contributions, plot_fit
from torchdemand.report.media_plots import plot_response_curves, plot_roi

_INFORMED = 1 / 3  # the least contraction of a prior that counts as learning from the data


def main_tables(fit: Fitted) -> dict[str, pd.DataFrame]:
    """The tables that answer the model's question. The first is its headline."""
    media: list[Callable[[Fitted], pd.DataFrame]] = [roi, marginal_roi, half_lives]
    analyses = [*(media if media_terms(fit.model) else []), contributions, prior_shift]
    return {analysis.__name__: analysis(fit) for analysis in analyses}


def cautions(fit: Fitted, tables: dict[str, pd.DataFrame]) -> list[str]:
    """What a reader of the headline table should know."""
    notes = []
    contraction = tables["prior_shift"]["contraction"]
    for name, term in media_terms(fit.model).items():
        # The common mean speaks for a regional model.
        rows = {
            c: contraction.get(f"{name}.mean[{c}]", contraction.get(f"{name}[{c}]", 1))
            for c in term.columns
        }
        if weak := [channel for channel, value in rows.items() if value < _INFORMED]:
            notes.append(
                f"The data says little about {listing(weak, 20)}: their ROI mostly reflects the "
                "priors (see prior_shift)."
            )
    return notes


def main_figures(fit: Fitted) -> dict[str, Figure]:
    plots = [plot_fit, plot_contributions]
    if media_terms(fit.model):
        plots += [plot_roi, plot_response_curves]
    return {plot.__name__.removeprefix("plot_"): plot(fit) for plot in plots}
