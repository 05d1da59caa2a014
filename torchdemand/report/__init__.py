"""Plots of a fit. Each function returns a matplotlib figure and needs no display."""

from torchdemand.report.charts.demand import plot_elasticities, plot_elasticity_distributions
from torchdemand.report.charts.general import plot_contributions, plot_fit, plot_forecast
from torchdemand.report.charts.media import (
    plot_effectiveness,
    plot_frequency,
    plot_response_curves,
    plot_roi,
)
from torchdemand.report.charts.plans import (
    plot_budget,
    plot_calendar,
    plot_frontier,
    plot_prices,
    plot_waterfall,
)
from torchdemand.report.charts.sparse import plot_lift, plot_path, plot_selection
from torchdemand.report.charts.threshold import (
    plot_price_response,
    plot_seasonal_profiles,
    plot_variance_ratios,
)
from torchdemand.report.charts.var import (
    plot_fusion_path,
    plot_impulse_responses,
    plot_networks,
    plot_similarity,
    plot_store_clusters,
)
from torchdemand.report.experiment import plot_experiment, write_experiment
from torchdemand.report.tables import write_csv

__all__ = [
    "plot_budget",
    "plot_calendar",
    "plot_contributions",
    "plot_effectiveness",
    "plot_elasticities",
    "plot_elasticity_distributions",
    "plot_experiment",
    "plot_fit",
    "plot_forecast",
    "plot_frequency",
    "plot_frontier",
    "plot_fusion_path",
    "plot_impulse_responses",
    "plot_lift",
    "plot_networks",
    "plot_path",
    "plot_price_response",
    "plot_prices",
    "plot_response_curves",
    "plot_roi",
    "plot_seasonal_profiles",
    "plot_selection",
    "plot_similarity",
    "plot_store_clusters",
    "plot_variance_ratios",
    "plot_waterfall",
    "write_csv",
    "write_experiment",
]
