"""The demand system of Smith and Griffin."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, Literal

import numpy as np

from torchdemand import modules
from torchdemand.core.component import copy_of, replace_argument
from torchdemand.core.former import formerly
from torchdemand.core.penalty import is_penalty
from torchdemand.core.prior import Prior
from torchdemand.data.experiments import ExperimentResult
from torchdemand.data.frames import accepts_column_numbers
from torchdemand.data.labels import column_list
from torchdemand.data.panel import Panel
from torchdemand.data.promotions import promotion_flags, regular_window
from torchdemand.data.rivals import item_sizes, off_shelf
from torchdemand.data.tree import ProductTree
from torchdemand.data.zeros import ADDED, completed
from torchdemand.errors import choose, one_of
from torchdemand.models.demand_reading import Reading
from torchdemand.models.parts import (
    likelihood_for,
    refuse_likelihood_options,
    sampler_for,
    with_user_terms,
)
from torchdemand.modules import Likelihood, Model
from torchdemand.modules.baseline.stores.term import is_log_normal
from torchdemand.modules.baseline.weeks import WeekLabels
from torchdemand.modules.price.price_tests import (
    DuringTests,
    bias_terms,
    listed_results,
    prices_drift,
)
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
        panel: the training data, with any products in its `item` column.
        units: the column of units sold.
        price: the column of prices paid, all positive. None gives a model for forecasts alone.
        controls: columns with an effect per product. Text, and those in `categorical`, per level.
            Text that is mostly blank names events.
        tree: the products' classification.
        prior: the cross elasticities' prior, as an object, a penalty or a name: "substitution",
            "ridge", "lasso", "horseshoe", or one of the last three after "hierarchical_". "tree"
            has no free matrix; see `TreePrices`. By default "substitution", and "tree" above 200
            products, or 50 by the day. Under a fixed baseline it is "hierarchical_ridge" with a
            tree and "ridge" without.
        own_prior: the own elasticities' prior; by default a hierarchy of their own.
        by_group: a matrix per store, in place of one shared matrix with store intercepts.
        covariance: "diagonal", or "full" to let errors correlate across products.
        likelihood: an object, "gaussian" for log units without their zeros, "student_t" for
            outliers, or "negative_binomial" for counts. "auto" takes counts where zeros or small
            numbers matter, if the baseline is "auto" too, and otherwise "gaussian".
        categorical: numeric columns whose values are levels, each with an effect of its own.
        seasonality: the number of Fourier pairs per product, over `period` (by default a year).
        period: the periods in a season's cycle. None is a year.
        priors: replacements for other default priors; see `Model`.
        terms: further terms, by name.
        baseline: "moving" adds a `StoreBaseline` and `AbsentRivals`; "fixed" takes the errors as
            independent. "auto" also reads zeros, closures, the calendar, launches and jumps from
            the table, and adds `Switching`. None is "moving" under normal errors, and otherwise
            "fixed". With a full covariance or a penalty, "auto" and None are "fixed".
        regular_price: a column, or "infer", for `Deals`. None gives one elasticity for any change.
        instruments: columns for a `ControlFunction`. They identify one price effect, so a regular
            price is then not inferred. If `regular_price` is a column, they instrument that column.
        sold_out: a column that is 1 where the shelf ran empty; see `StoreBaseline`.
        holidays: a country, such as "US" or "DE-BY". Each public holiday has an effect per product.
        week_labels: whether a week is labelled by its "first" or "last" day. With None, the time
            column's name decides; see `Events`.
        own_sign: "-" keeps own elasticities negative, and "free" does not. None is "-" if the
            baseline is "auto".
        price_tests: results of `measure_experiment`, whose rows must be in the panel. They correct
            history's elasticities, of the untested products too; see `docs/experiments.md`.
    """

    default_method = "gibbs"

    @formerly(baseline="fixed", regular_price=None)
    @formerly(2, baseline=None, likelihood="gaussian")
    @accepts_column_numbers("units", "price", "regular_price", "sold_out")
    def __init__(
        self,
        panel: Panel,
        units: str,
        price: str | None = None,
        controls: Iterable[str] | None = None,
        tree: ProductTree | None = None,
        prior: Any = None,
        *,
        own_prior: Prior | None = None,
        by_group: bool = False,
        covariance: Literal["diagonal", "full"] = "diagonal",
        likelihood: str | Likelihood = "auto",
        categorical: Iterable[str] | None = None,
        seasonality: int = 0,
        period: float | None = None,
        priors: Mapping[str, Prior] | None = None,
        terms: Mapping[str, Term] | None = None,
        baseline: Literal["auto", "moving", "fixed"] | None = "auto",
        regular_price: str | None = "infer",
        instruments: Iterable[str] | None = None,
        sold_out: str | None = None,
        holidays: str | None = None,
        week_labels: WeekLabels | None = None,
        own_sign: Literal["-", "free"] | None = None,
        price_tests: Sequence[ExperimentResult] | None = None,
    ) -> None:
        tree = tree or getattr(prior, "tree", None)
        if tree is not None:
            tree.groups(panel.items)
        drivers, levels = column_list("controls", controls), column_list("categorical", categorical)
        regular_column = None if regular_price == "infer" else regular_price
        price_tests = listed_results(price_tests)
        if price is None and (instruments or regular_column or price_tests):
            raise ValueError("instruments, regular_price and price_tests need a price.")
        penalised = any(map(is_penalty, [prior, own_prior, *(priors or {}).values()]))
        is_auto = one_of("baseline", baseline, ["auto", "moving", "fixed", None]) == "auto"
        is_auto &= not penalised and covariance != "full" and _is_on_a_log_scale(likelihood, panel)
        given, reading = panel, None
        if is_auto:
            others = [regular_column, sold_out, *column_list("instruments", instruments)]
            others += [
                name
                for x in with_user_terms({}, terms).values()
                for name in getattr(x, "columns", ())
            ]
            reading = Reading(panel, units, price, [*drivers, *levels], others)
            panel = reading.panel
            drivers, levels = (reading.without_events(each) for each in (drivers, levels))
        self._completing = reading.inputs if reading else None
        # Stores that have no products and no price are each a regression of their own.
        by_group = by_group or (price is None and panel.item is None)
        errors = _likelihood(likelihood, units, covariance, by_group, reading)
        store_baseline = is_auto or (is_log_normal(errors, by_group) and not penalised)
        moving = {"moving": True, "fixed": False}.get(baseline or "", store_baseline)
        store_baseline &= moving
        if moving and covariance == "full":
            raise ValueError("A full covariance needs baseline='fixed'.")
        if sold_out is not None and not store_baseline:
            raise ValueError("sold_out needs the moving baseline, and no penalty.")

        pooling: Pooling = "none" if by_group else "item"
        by_item = store_baseline and not by_group
        intercept = _intercept(panel, units, tree) if by_item else modules.Intercept()
        parts: dict[str, Term] = {"intercept": intercept}
        shelf = moving and bool(off_shelf(panel).any())
        chooses_tree = reading is not None and prior is None and not by_group and reading.suits_tree
        by_tree = price is None or prior == "tree" or chooses_tree
        negative = choose("own_sign", own_sign, {"-": True, "free": False, None: is_auto})
        if price is not None:
            options: Any = {"own_prior": own_prior, "negative": negative}
            if not by_tree:
                prior = _cross_prior(prior, tree, moving, partial(item_sizes, panel, units, price))
                own = HierarchicalRidge(getattr(prior, "tree", None), top=OWN_ELASTICITY, root=True)
                options |= {"own_prior": own_prior or own, "by_group": by_group, "shelf": shelf}
                parts["price"] = modules.PriceSystem(price, prior=prior, **options)
            elif by_group:
                raise ValueError(
                    "by_group needs the free matrix. Choose another prior than 'tree'."
                )
            else:
                parts["price"] = modules.TreePrices(price, tree=tree, **options)
        if drivers or levels:
            parts["controls"] = modules.Controls(
                drivers, categorical=levels, pooling=pooling, prior=HierarchicalRidge()
            )
        if seasonality:
            parts["seasonality"] = modules.Seasonality(
                seasonality, period=period, pooling=pooling, prior=Ridge()
            )
        if holidays is not None:
            down = tree if is_auto else None
            pooled = HierarchicalRidge(down, HalfCauchy(0.1), top=Normal(0.0, 0.2), root=True)
            parts["holidays"] = modules.Holidays(
                holidays, week_labels=week_labels, pooling=pooling, prior=pooled, in_full=is_auto
            )
        # A few periods cannot tell a regular price from a deal.
        inferable = panel.shape[1] > 2.5 * regular_window(panel.timeline) + 5 and not instruments
        inferable &= not (price and price_tests and prices_drift(panel, price))
        deals = regular_column is not None or (regular_price == "infer" and inferable)
        flags = promotion_flags(panel, [name for name in drivers if name not in levels])
        flags = reading.promotions(flags) if reading and price else flags
        if price and deals:
            parts["deals"] = modules.Deals(
                price, regular_column, flags, tree=tree, pooling=pooling, price_tests=price_tests
            )
        substitutes = by_tree or isinstance(prior, Substitution)
        if price and is_auto and substitutes and not by_group and len(panel.items) > 1:
            parts["switching"] = modules.Switching(price, flags, tree=tree)
        if price and shelf and len(panel.items) > 1:
            parts["absent_rivals"] = modules.AbsentRivals(price, tree=tree, pooling=pooling)
        if price and instruments:
            parts["instruments"] = modules.ControlFunction(
                regular_column or price, instruments, drivers, categorical=levels, pooling=pooling
            )
        if price and price_tests:
            parts |= bias_terms(panel, price, price_tests, deals, regular_column, pooling)
            if not (moving or by_group):
                parts["during_tests"] = DuringTests(price_tests)
        if reading:
            found = reading.terms(drivers, levels, tree, pooling, period, is_large=by_tree)
            parts |= {name: x for name, x in found.items() if name not in (*parts, *(terms or ()))}
        if store_baseline:
            options = {"by_group": by_group, "period": period, "weekly": is_auto, "jumps": is_auto}
            parts["baseline"] = modules.StoreBaseline(
                price, deals=deals, sold_out=sold_out, **options
            )
        elif moving:
            parts["baseline"] = modules.MovingBaseline(period=period)
        super().__init__(panel, errors, with_user_terms(parts, terms), priors=priors)
        replace_argument(self, given, self.panel)
        self.default_method = "hmc" if moving else sampler_for(errors)
        if store_baseline:
            self.default_method = "variational" if by_tree else "gibbs"
        self.tree = tree
        if reading:
            reading.say(errors if likelihood == "auto" else None, chooses_tree and bool(price))

    def _relevant(self, panel: Panel) -> Panel:
        if self._completing and hasattr(self, "panel"):  # a panel to fit, as the user has it
            panel = completed(panel, *self._completing)[0]
        relevant = super()._relevant(panel)
        return panel.select([*relevant.columns, ADDED]) if ADDED in panel.columns else relevant


def _is_on_a_log_scale(given: str | Likelihood, panel: Panel) -> bool:
    if not isinstance(given, Likelihood):
        return True
    (trial := copy_of(given)).setup(panel)
    return trial.scale is not None and trial.log and not trial.joins_items


def _likelihood(
    given: str | Likelihood, units: str, covariance: str, by_group: bool, reading: Reading | None
) -> Likelihood:
    if reading and (given == "negative_binomial" or (given == "auto" and reading.needs_counts)):
        fractions = given == "auto" and not reading.is_whole
        return modules.NegativeBinomial(units, by_item=True, fractions=fractions)
    given = "gaussian" if given == "auto" else given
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
