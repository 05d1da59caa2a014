"""The demand system of Smith and Griffin."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal

from torchdemand.core.penalty import is_penalty
from torchdemand.core.prior import Prior
from torchdemand.data.labels import column_list
from torchdemand.data.panel import Panel
from torchdemand.data.tree import ProductTree
from torchdemand.errors import choose
from torchdemand.models.parts import joined, likelihood_for, refuse_beside, sampler_for
from torchdemand.modules import (
    Controls,
    CorrelatedGaussian,
    Intercept,
    Likelihood,
    Model,
    PriceSystem,
    Seasonality,
)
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
        likelihood: "student_t" for outliers, "negative_binomial" to count zeros as data, or a
            likelihood object.
        seasonality: the number of Fourier pairs per product, over `period` (by default a year).
        priors: replacements for other default priors; see `Model`.
        terms: further terms, by name.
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
        likelihood: str | Likelihood = "gaussian",
        categorical: Iterable[str] | None = None,
        seasonality: int = 0,
        period: float | None = None,
        priors: Mapping[str, Prior] | None = None,
        terms: Mapping[str, Term] | None = None,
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
        refuse_beside(likelihood, covariance=full)
        if isinstance(likelihood, str) and likelihood != "gaussian" and full:
            raise ValueError("A full covariance needs the Gaussian likelihood.")
        if tree is not None:
            tree.groups(panel.items)
        own_prior = own_prior or HierarchicalRidge(
            getattr(prior, "tree", None), top=OWN_ELASTICITY, root=True
        )
        pooling: Pooling = "none" if by_group else "item"
        parts: dict[str, Term] = {
            "intercept": Intercept(),
            "price": PriceSystem(price, prior=prior, own_prior=own_prior, by_group=by_group),
        }
        if controls or categorical:
            levels = column_list("categorical", categorical)
            parts["controls"] = Controls(
                column_list("controls", controls),
                categorical=levels,
                pooling=pooling,
                prior=HierarchicalRidge(),
            )
        if seasonality:
            parts["seasonality"] = Seasonality(
                seasonality, period=period, pooling=pooling, prior=Ridge()
            )
        errors = (
            CorrelatedGaussian(units, log=True, mask_zeros=True)
            if full
            else likelihood_for(
                likelihood,
                units,
                log=True,
                shared_noise=False if by_group else "item",
                by_size=False,
                mask_zeros=True,
            )
        )
        super().__init__(panel, errors, joined(parts, terms), priors=priors)
        self.default_method = sampler_for(errors)
        self.tree = tree
