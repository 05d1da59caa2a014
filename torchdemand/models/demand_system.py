"""The demand system of Smith and Griffin."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal

from torchdemand.core.penalty import is_penalty
from torchdemand.core.prior import Prior
from torchdemand.data.labels import column_list
from torchdemand.data.panel import Panel
from torchdemand.data.tree import ProductTree
from torchdemand.errors import choose
from torchdemand.modules import (
    Controls,
    CorrelatedGaussian,
    Intercept,
    Model,
    PriceSystem,
    Seasonality,
)
from torchdemand.modules.likelihoods.robust import likelihood_named
from torchdemand.modules.price.system import OWN_ELASTICITY
from torchdemand.modules.term import Pooling, Term
from torchdemand.priors import (
    HierarchicalHorseshoe,
    HierarchicalLasso,
    HierarchicalRidge,
    Horseshoe,
    Lasso,
    Ridge,
)
from torchdemand.priors.shrinkage import TreePrior

_PRIORS = {
    "ridge": Ridge,
    "lasso": Lasso,
    "horseshoe": Horseshoe,
    "hierarchical_ridge": HierarchicalRidge,
    "hierarchical_lasso": HierarchicalLasso,
    "hierarchical_horseshoe": HierarchicalHorseshoe,
}


class DemandSystem(Model):
    """log units[i] = intercept + Σ_j elasticity[i, j] log price[j] + controls + noise.

    Args:
        units, price: the columns. Absent or zero units are masked.
        controls: columns with an effect per product. Text, and those in `categorical`, per level.
        tree: the products' classification.
        prior: the cross elasticities' prior, by name or as an object, or a penalty. By default
            "hierarchical_ridge" with a tree, and "ridge" without.
        own_prior: the own elasticities' prior; by default a hierarchy of their own.
        by_group: a matrix per store, in place of one shared matrix with store intercepts.
        covariance: "full" lets errors correlate across products.
        likelihood: "student_t" for outliers, or "negative_binomial" to count zeros as data.
        seasonality: the number of Fourier pairs per product, over `period` (by default a year).
        priors: replacements for other default priors; see `Model`.
    """

    default_method = "gibbs"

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
        likelihood: str = "gaussian",
        categorical: Iterable[str] | None = None,
        seasonality: int = 0,
        period: float | None = None,
        priors: Mapping[str, Prior] | None = None,
    ) -> None:
        tree = tree or getattr(prior, "tree", None)
        if not (isinstance(prior, Prior) or is_penalty(prior)):
            kind = choose("prior", prior or ("hierarchical_ridge" if tree else "ridge"), _PRIORS)
            if issubclass(kind, TreePrior) and tree is None:
                raise ValueError(f"The prior {prior!r} needs tree=, a ProductTree.")
            prior = kind(tree) if issubclass(kind, TreePrior) else kind()
        full = choose("covariance", covariance, {"diagonal": False, "full": True})
        if full and by_group:
            raise ValueError("A full covariance needs the shared matrix. Leave out by_group.")
        if likelihood != "gaussian":
            if full:
                raise ValueError("A full covariance needs the Gaussian likelihood.")
            self.default_method = "hmc"
        if tree is not None:
            tree.groups(panel.items)
        own_prior = own_prior or HierarchicalRidge(
            getattr(prior, "tree", None), top=OWN_ELASTICITY, root=True
        )
        pooling: Pooling = "none" if by_group else "item"
        terms: dict[str, Term] = {
            "intercept": Intercept(),
            "price": PriceSystem(price, prior=prior, own_prior=own_prior, by_group=by_group),
        }
        if controls or categorical:
            levels = column_list("categorical", categorical)
            terms["controls"] = Controls(
                column_list("controls", controls),
                categorical=levels,
                pooling=pooling,
                prior=HierarchicalRidge(),
            )
        if seasonality:
            terms["seasonality"] = Seasonality(
                seasonality, period=period, pooling=pooling, prior=Ridge()
            )
        errors = (
            CorrelatedGaussian(units, log=True, mask_zeros=True)
            if full
            else likelihood_named(
                likelihood,
                units,
                log=True,
                shared_noise=False if by_group else "item",
                by_size=False,
                mask_zeros=True,
            )
        )
        super().__init__(panel, errors, terms, priors=priors)
        self.tree = tree
