"""Questions asked of a fit. Each answer is a table in the user's units."""

from torchdemand.analysis.decomposition import contributions, r_squared
from torchdemand.analysis.demand import (
    complements,
    elasticities,
    group_effects,
    price_scenario,
    substitutes,
)
from torchdemand.analysis.lift import PromotionLift, promotion_lift
from torchdemand.analysis.media import half_lives, marginal_roi, response_curves, roi
from torchdemand.analysis.parameters import prior_shift
from torchdemand.analysis.selection import coefficients, selection_path

__all__ = [
    "PromotionLift",
    "coefficients",
    "complements",
    "contributions",
    "elasticities",
    "group_effects",
    "half_lives",
    "marginal_roi",
    "price_scenario",
    "prior_shift",
    "promotion_lift",
    "r_squared",
    "response_curves",
    "roi",
    "selection_path",
    "substitutes",
]
