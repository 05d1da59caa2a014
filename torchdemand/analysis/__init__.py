"""Questions asked of a fit. Each answer is a table in the user's units."""

from torchdemand.analysis.baseline import jumps
from torchdemand.analysis.checks.finding import Finding
from torchdemand.analysis.decomposition import contributions, r_squared
from torchdemand.analysis.experiments.design import ExperimentDesign
from torchdemand.analysis.experiments.next_test import next_experiment
from torchdemand.analysis.forecasting.forecast import forecast
from torchdemand.analysis.media.budget import BudgetPlan, optimize_budget
from torchdemand.analysis.media.comparison import compare_budgets
from torchdemand.analysis.media.frequency import optimal_frequency
from torchdemand.analysis.media.returns import (
    effectiveness,
    half_lives,
    marginal_roi,
    response_curves,
    roi,
)
from torchdemand.analysis.parameters import prior_shift
from torchdemand.analysis.price.demand import (
    complements,
    elasticities,
    first_stage,
    group_effects,
    price_scenario,
    substitutes,
)
from torchdemand.analysis.price.plans import compare_price_plans
from torchdemand.analysis.price.pricing import PricePlan, optimize_prices, price_frontier
from torchdemand.analysis.price.rules import PriceRules
from torchdemand.analysis.promotion.calendar import PromotionPlan, optimize_promotions
from torchdemand.analysis.promotion.effects import PromotionEffects, promotion_effects
from torchdemand.analysis.promotion.lift import promotion_lift
from torchdemand.analysis.promotion.lift_totals import PromotionLift
from torchdemand.analysis.promotion.selection import coefficients, selection_path
from torchdemand.analysis.range.change import RangeChange, change_range
from torchdemand.analysis.range.diversion import diversion_ratios
from torchdemand.analysis.rows import what_if
from torchdemand.analysis.threshold.regimes import (
    long_run_elasticities,
    price_asymmetry,
    price_regimes,
    price_response,
    price_thresholds,
    trait_effects,
)
from torchdemand.analysis.threshold.seasons import seasonal_evidence, seasonal_profiles
from torchdemand.analysis.threshold.traits import derive_traits
from torchdemand.analysis.var.differences import StoreDifferences, store_differences
from torchdemand.analysis.var.dynamics import (
    effects,
    impulse_responses,
    networks,
    portmanteau,
    similarity,
    stability,
)
from torchdemand.analysis.var.path import at_fusion, fusion_path
from torchdemand.data.experiments import ExperimentResult

__all__ = [
    "BudgetPlan",
    "ExperimentDesign",
    "ExperimentResult",
    "Finding",
    "PricePlan",
    "PriceRules",
    "PromotionEffects",
    "PromotionLift",
    "PromotionPlan",
    "RangeChange",
    "StoreDifferences",
    "at_fusion",
    "change_range",
    "coefficients",
    "compare_budgets",
    "compare_price_plans",
    "complements",
    "contributions",
    "derive_traits",
    "diversion_ratios",
    "effectiveness",
    "effects",
    "elasticities",
    "first_stage",
    "forecast",
    "fusion_path",
    "group_effects",
    "half_lives",
    "impulse_responses",
    "jumps",
    "long_run_elasticities",
    "marginal_roi",
    "networks",
    "next_experiment",
    "optimal_frequency",
    "optimize_budget",
    "optimize_prices",
    "optimize_promotions",
    "portmanteau",
    "price_asymmetry",
    "price_frontier",
    "price_regimes",
    "price_response",
    "price_scenario",
    "price_thresholds",
    "prior_shift",
    "promotion_effects",
    "promotion_lift",
    "r_squared",
    "response_curves",
    "roi",
    "seasonal_evidence",
    "seasonal_profiles",
    "selection_path",
    "similarity",
    "stability",
    "store_differences",
    "substitutes",
    "trait_effects",
    "what_if",
]
