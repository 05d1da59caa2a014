"""The demand system of Smith and Griffin."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, Literal

import numpy as np

from torchdemand import modules
from torchdemand.core.former import formerly
from torchdemand.core.penalty import is_penalty
from torchdemand.core.prior import Prior
from torchdemand.data.frames import accepts_column_numbers
from torchdemand.data.labels import column_list
from torchdemand.data.panel import Panel
from torchdemand.data.promotions import promotion_flags, regular_window
from torchdemand.data.rivals import item_sizes, off_shelf
from torchdemand.data.tree import ProductTree
from torchdemand.errors import choose
from torchdemand.models.parts import (
    likelihood_for,
    refuse_likelihood_options,
    sampler_for,
    with_user_terms,
)
from torchdemand.modules import Likelihood, Model
from torchdemand.modules.baseline.stores.term import is_log_normal
from torchdemand.modules.baseline.weeks import WeekLabels
from torchdemand.modules.price.system import OWN_ELASTICITY
from torchdemand.modules.term import Pooling, Term
from torchdemand.priors import HalfCauchy, HierarchicalRidge, Normal, Ridge, Substitution, shrinkage

_PRIORS = {
    "substitution": Substitution,
    "ridge": shrinkage.Ridge,
    "lasso": shrinkage.Lasso,
    "horseshoe": shrinkage.Horseshoe,
    "hierarchical_ridge": shrinkage.HierarchicalRidge,
    "hierarchical_lasso": shrinkage.HierarchicalLasso,
    "hierarchical_horseshoe": shrinkage.HierarchicalHorseshoe,
}


class DemandSystem(Model):
    """`log units[i] = baseline + Σ_j elasticity[i, j] log price[j] + deals + controls + noise`.

    Args:
        panel: the training data, with two or more products in its `item` column.
        units: the column of units sold. Absent or zero units are masked.
        price: the column of prices paid, all positive.
        controls: columns with an effect per product. Text, and those in `categorical`, per level.
        tree: the products' classification.
        prior: the cross elasticities' prior, as an object, a penalty or a name: "substitution",
            "ridge", "lasso", "horseshoe", or one of the last three after "hierarchical_". By
            default "substitution"; under a fixed baseline, "hierarchical_ridge" with a tree and
            "ridge" without.
        own_prior: the own elasticities' prior; by default a hierarchy of their own.
        by_group: a matrix per store, in place of one shared matrix with store intercepts.
        covariance: "diagonal", or "full" to let errors correlate across products.
        likelihood: an object, "student_t" for outliers, or "negative_binomial" for zeros as data.
        categorical: numeric columns whose values are levels, each with an effect of its own.
        seasonality: the number of Fourier pairs per product, over `period` (by default a year).
        period: the periods in a season's cycle. None is a year.
        priors: replacements for other default priors; see `Model`.
        terms: further terms, by name.
        baseline: "moving" adds a `StoreBaseline` and `AbsentRivals`; "fixed" takes the errors as
            independent. The default is "moving", unless there is a full covariance, a penalty or
            another likelihood.
        regular_price: a column, or "infer", for `Deals`. None gives one elasticity for any change.
        instruments: columns for a `ControlFunction`. They identify one price effect, so a regular
            price is then not inferred. If `regular_price` is a column, they instrument that column.
        sold_out: a column that is 1 where the shelf ran empty; see `StoreBaseline`.
        holidays: a country, such as "US" or "DE-BY". Each public holiday has an effect per product.
        week_labels: whether a week is labelled by its "first" or "last" day. With None, the time
            column's name decides; see `Events`.
    """

    default_method = "gibbs"

    @formerly(baseline="fixed", regular_price=None)
    @accepts_column_numbers("units", "price", "regular_price", "sold_out")
    def __init__(
        self,
        panel: Panel,
        units: str,
        price: str,
        controls: Iterable[str] | None = None,
        tree: ProductTree | None = None,
        prior: Any = None,
        *,
        own_prior: Prior | None = None,
        by_group: bool = False,
        covariance: Literal["diagonal", "full"] = "diagonal",
        likelihood: str | Likelihood = "gaussian",
        categorical: Iterable[str] | None = None,
        seasonality: int = 0,
        period: float | None = None,
        priors: Mapping[str, Prior] | None = None,
        terms: Mapping[str, Term] | None = None,
        baseline: Literal["moving", "fixed"] | None = None,
        regular_price: str | None = "infer",
        instruments: Iterable[str] | None = None,
        sold_out: str | None = None,
        holidays: str | None = None,
        week_labels: WeekLabels | None = None,
    ) -> None:
        tree = tree or getattr(prior, "tree", None)
        if tree is not None:
            tree.groups(panel.items)
        errors = _likelihood(likelihood, units, covariance, by_group)
        penalised = any(map(is_penalty, [prior, own_prior, *(priors or {}).values()]))
        store_baseline = is_log_normal(errors, by_group) and not penalised
        choices = {"moving": True, "fixed": False, None: store_baseline}
        moving = choose("baseline", baseline, choices)
        store_baseline &= moving
        if moving and covariance == "full":
            raise ValueError("A full covariance needs baseline='fixed'.")
        if sold_out is not None and not store_baseline:
            raise ValueError("sold_out needs the moving baseline, normal errors and no penalty.")

        prior = _cross_prior(prior, tree, moving, partial(item_sizes, panel, units, price))
        prior_tree = getattr(prior, "tree", None)
        own_prior = own_prior or HierarchicalRidge(prior_tree, top=OWN_ELASTICITY, root=True)
        pooling: Pooling = "none" if by_group else "item"
        shelf = moving and bool(off_shelf(panel).any())
        by_item = store_baseline and not by_group
        intercept = _intercept(panel, units, tree) if by_item else modules.Intercept()
        parts: dict[str, Term] = {"intercept": intercept}
        parts["price"] = modules.PriceSystem(
            price, prior=prior, own_prior=own_prior, by_group=by_group, shelf=shelf
        )
        drivers, levels = column_list("controls", controls), column_list("categorical", categorical)
        if drivers or levels:
            parts["controls"] = modules.Controls(
                drivers, categorical=levels, pooling=pooling, prior=HierarchicalRidge()
            )
        if seasonality:
            parts["seasonality"] = modules.Seasonality(
                seasonality, period=period, pooling=pooling, prior=Ridge()
            )
        if holidays is not None:
            pooled = HierarchicalRidge(scale=HalfCauchy(0.1), top=Normal(0.0, 0.2))
            parts["holidays"] = modules.Holidays(
                holidays, week_labels=week_labels, pooling=pooling, prior=pooled
            )
        regular_column = None if regular_price == "infer" else regular_price
        # A few periods cannot tell a regular price from a deal.
        inferable = panel.shape[1] > 2.5 * regular_window(panel.timeline) + 5 and not instruments
        deals = regular_column is not None or (regular_price == "infer" and inferable)
        if deals:
            flags = promotion_flags(panel, [name for name in drivers if name not in levels])
            parts["deals"] = modules.Deals(price, regular_column, flags, tree=tree, pooling=pooling)
        if shelf:
            parts["absent_rivals"] = modules.AbsentRivals(price, tree=tree, pooling=pooling)
        if instruments:
            parts["instruments"] = modules.ControlFunction(
                regular_column or price, instruments, drivers, categorical=levels, pooling=pooling
            )
        if store_baseline:
            parts["baseline"] = modules.StoreBaseline(
                price, deals=deals, sold_out=sold_out, by_group=by_group, period=period
            )
        elif moving:
            parts["baseline"] = modules.MovingBaseline(period=period)
        super().__init__(panel, errors, with_user_terms(parts, terms), priors=priors)
        self.default_method = "hmc" if moving and not store_baseline else sampler_for(errors)
        self.tree = tree


def _likelihood(given: str | Likelihood, units: str, covariance: str, by_group: bool) -> Likelihood:
    full = choose("covariance", covariance, {"diagonal": False, "full": True})
    if full and by_group:
        raise ValueError("A full covariance needs the shared matrix. Leave out by_group.")
    refuse_likelihood_options(given, covariance=full)
    if full and given != "gaussian":
        raise ValueError("A full covariance needs the Gaussian likelihood.")
    if full:
        return modules.CorrelatedGaussian(units, log=True, mask_zeros=True)
    shared = False if by_group else "item"
    return likelihood_for(
        given, units, log=True, shared_noise=shared, by_size=False, mask_zeros=True
    )


def _cross_prior(
    given: Any, tree: ProductTree | None, moving: bool, sizes: Callable[[], list[float]]
) -> Any:
    if isinstance(given, Prior) or is_penalty(given):
        return given
    usual = "substitution" if moving else "hierarchical_ridge" if tree else "ridge"
    kind: Any = choose("prior", given or usual, _PRIORS)
    if kind is Substitution:
        return Substitution(sizes(), tree)
    if issubclass(kind, shrinkage.TreePrior) and tree is None:
        raise ValueError(f"The prior {given!r} needs tree=, a ProductTree.")
    return kind(tree) if issubclass(kind, shrinkage.TreePrior) else kind()


def _intercept(panel: Panel, units: str, tree: ProductTree | None) -> modules.Intercept:
    """An intercept per item, pooled along the tree, so that a new item starts near similar ones."""
    values = panel.numbers(units)
    level = np.log(values[values > 0]).mean() if (values > 0).any() else 0.0
    prior = HierarchicalRidge(tree, top=Normal(level, 2.0), root=True)
    return modules.Intercept(prior=prior, pooling="item")
