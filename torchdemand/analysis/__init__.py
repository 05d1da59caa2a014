"""Questions asked of a fit. Each answer is a table in the user's units."""

from torchdemand.analysis.decomposition import contributions, r_squared
from torchdemand.analysis.demand import (
    complements,
    elasticities,
    group_effects,
    price_scenario,
    substitutes,
)
from torchdemand.analysis.media import half_lives, marginal_roi, response_curves, roi
from torchdemand.analysis.parameters import prior_shift

__all__ = [
    "complements",
    "contributions",
    "elasticities",
    "group_effects",
    "half_lives",
    "marginal_roi",
    "price_scenario",
    "prior_shift",
    "r_squared",
    "response_curves",
    "roi",
    "substitutes",
]
