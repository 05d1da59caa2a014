"""The sparse demand regression of Feng, Polson, Wang and Xu."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from torchdemand.core.former import formerly
from torchdemand.data.arguments import Names, promotion_columns
from torchdemand.data.frames import accepts_column_numbers
from torchdemand.data.labels import column_list
from torchdemand.data.panel import Panel
from torchdemand.models.parts import likelihood_for, with_user_terms
from torchdemand.modules import LeastSquares, Likelihood, Model, SparseFeatures, Term
from torchdemand.modules.term import Signs
from torchdemand.penalties import AlphaNorm


class SparseDemand(Model):
    """`log units = intercept + elasticity log price + Σ β feature`, by penalised least squares.

    Args:
        panel: the training data, from which all scaling is learned.
        units: the column of units sold. Zeros are left out, unless the likelihood is for counts.
        price: the column of prices paid, all positive.
        features: the candidate predictors. Text and date columns, and the panel's group and item
            columns, get an effect per level.
        categorical: numeric columns whose values are levels, each with an effect of its own.
        penalty: by default `AlphaNorm(0.5)`. Without a strength, one is cross-validated.
        interactions: tuples of columns to multiply, as in `[("price", "brand")]`.
        unpenalized: features, or interactions, to leave out of the penalty.
        signs: "+" or "-" by feature, to constrain the sign of its coefficient.
        promotion: the older name of `promotions`.
        base_price: the column of regular prices, for `promotion_lift`.
        likelihood: "gaussian", "student_t", "negative_binomial" or a `Likelihood`, in place of
            least squares. The penalty then needs a strength.
        terms: further terms, by name. The penalty then needs a strength.
        fixed_effects: give each group and item an unpenalised effect, so that the elasticity is
            estimated only from price changes within a series. With False, as in the paper, price
            differences between series count too.
        promotions: one or more columns that are non-zero in promoted rows. They join `features`.
    """

    default_method = "coordinate"

    @formerly(fixed_effects=False)
    @accepts_column_numbers(
        "units", "price", "interactions", "unpenalized", "base_price", keys=("signs",)
    )
    def __init__(
        self,
        panel: Panel,
        units: str,
        price: str,
        features: Iterable[str] | None = None,
        categorical: Iterable[str] | None = None,
        penalty: Any = None,
        *,
        interactions: Iterable[Sequence[str]] | None = None,
        unpenalized: Iterable[Any] | None = None,
        signs: Signs | None = None,
        promotion: Names = None,
        base_price: str | None = None,
        likelihood: str | Likelihood | None = None,
        terms: Mapping[str, Term] | None = None,
        fixed_effects: bool = True,
        promotions: Names = None,
    ) -> None:
        flags = promotion_columns(promotions, promotion)
        term = SparseFeatures(
            list(dict.fromkeys([*column_list("features", features), *flags])),
            AlphaNorm(0.5) if penalty is None else penalty,
            price=price,
            categorical=column_list("categorical", categorical),
            interactions=interactions or (),
            unpenalized=unpenalized or (),
            signs=signs,
            keep=column_list("base_price", base_price),
            fixed_effects=fixed_effects,
        )
        chosen_likelihood: Likelihood = LeastSquares(units)
        if likelihood is not None:
            options = {"log": True, "shared_noise": True, "by_size": False, "mask_zeros": True}
            chosen_likelihood = likelihood_for(likelihood, units, **options)
        super().__init__(panel, chosen_likelihood, with_user_terms({"features": term}, terms))
        self.promotion, self.base_price = flags, base_price
