"""Questions asked of a fit. Each answer is a table in the user's units."""

from torchdemand.analysis.budget import BudgetPlan, optimize_budget
from torchdemand.analysis.decomposition import contributions, r_squared
from torchdemand.analysis.demand import (
    complements,
    elasticities,
    group_effects,
    price_scenario,
    substitutes,
)
from torchdemand.analysis.dynamics import (
    effects,
    forecast,
    impulse_responses,
    networks,
    portmanteau,
    similarity,
    stability,
)
from torchdemand.analysis.lift import promotion_lift
from torchdemand.analysis.lift_totals import PromotionLift
from torchdemand.analysis.media import half_lives, marginal_roi, response_curves, roi
from torchdemand.analysis.parameters import prior_shift
from torchdemand.analysis.price_plans import compare_price_plans
from torchdemand.analysis.pricing import PricePlan, optimize_prices
from torchdemand.analysis.regimes import (
    long_run_elasticities,
    price_asymmetry,
    price_regimes,
    price_response,
    price_thresholds,
    trait_effects,
)
from torchdemand.analysis.seasons import seasonal_evidence, seasonal_profiles
from torchdemand.analysis.selection import coefficients, selection_path
from torchdemand.analysis.traits import derive_traits

__all__ = [
    "BudgetPlan",
    "PricePlan",
    "PromotionLift",
    "coefficients",
    "compare_price_plans",
    "complements",
    "contributions",
    "derive_traits",
    "effects",
    "elasticities",
    "forecast",
    "group_effects",
    "half_lives",
    "impulse_responses",
    "long_run_elasticities",
    "marginal_roi",
    "networks",
    "optimize_budget",
    "optimize_prices",
    "portmanteau",
    "price_asymmetry",
    "price_regimes",
    "price_response",
    "price_scenario",
    "price_thresholds",
    "prior_shift",
    "promotion_lift",
    "r_squared",
    "response_curves",
    "roi",
    "seasonal_evidence",
    "seasonal_profiles",
    "selection_path",
    "similarity",
    "stability",
    "substitutes",
    "trait_effects",
]
