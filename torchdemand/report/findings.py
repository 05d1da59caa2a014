"""What a fit found, in plain sentences."""

import numpy as np

from torchdemand.analysis.display import estimate
from torchdemand.analysis.draws import Fitted
from torchdemand.analysis.price.demand import is_own_price
from torchdemand.report import media_findings, var_findings
from torchdemand.report.phrases import Tables, names, product


def findings(fit: Fitted, tables: Tables) -> list[str]:
    return [each for name, say in _SENTENCES.items() if name in tables for each in say(fit, tables)]


def _elasticities(fit: Fitted, tables: Tables) -> list[str]:
    table = tables["elasticities"]
    own = table[is_own_price(table)]
    by_item = own.groupby("item", dropna=False)["mean"].mean().sort_values().rename(product)
    sentences = [f"A 1% price rise typically changes a product's units by {by_item.median():.1f}%."]
    if "regular_price_elasticities" in tables:
        lasting = tables["regular_price_elasticities"]["mean"].median()
        sentences[0] += f" That is in the short run; a lasting rise changes them by {lasting:.1f}%."
    if np.ptp(by_item) > 0.05:
        sentences += [
            f"Shoppers react most to the price of {by_item.index[0]} ({by_item.iloc[0]:.1f}%), and "
            f"least to that of {by_item.index[-1]} ({by_item.iloc[-1]:.1f}%)."
        ]
    if "substitutes" in tables and table["lower"].notna().any():
        clear = tables["substitutes"].query("lower > 0").nlargest(1, "mean")
        sentences += [
            f"The closest substitutes: a 1% higher price for {product(row['price_of'])} adds "
            f"{estimate(row)} percent to the units of {product(row['item'])}."
            for row in clear.to_dict("records")
        ] or ["No product clearly gains from another's price rise."]
    return sentences


def _lift(fit: Fitted, tables: Tables) -> list[str]:
    row = tables["lift"].iloc[0]
    sentences = [
        f"Promotions multiplied units by {estimate(row, 'lift')}, which added "
        f"{estimate(row, 'incremental')} units. The lower price accounts for a factor of "
        f"{row['discount']:.2f}, and the promotion itself for {row['promotion']:.2f}."
    ]
    if len(lift := tables.get("lift_by_item", row[:0])) > 1:
        lift = lift["lift"].sort_values().rename(product)
        sentences += [
            f"Promotions work best on {lift.index[-1]} ({lift.iloc[-1]:.2f} times), and least on "
            f"{lift.index[0]} ({lift.iloc[0]:.2f} times)."
        ]
    return sentences


def _coefficients(fit: Fitted, tables: Tables) -> list[str]:
    chosen = tables["coefficients"].index[:-1]  # the last is the intercept
    return [f"The predictors kept, strongest first, are {names(chosen) or 'none'}."]


def _regimes(fit: Fitted, tables: Tables) -> list[str]:
    typical = tables["price_regimes"].groupby("regime")["mean"].median()
    gap = tables["price_asymmetry"]
    sentences = [
        f"For each 1% change in price, units typically change by {abs(typical['small']):.1f}% if "
        f"the change is small, {abs(typical['increase']):.1f}% in a large rise and "
        f"{abs(typical['decrease']):.1f}% in a large cut."
    ]
    if gap["lower"].notna().any():
        sentences += [
            f"Of {len(gap):,} series, {(gap['upper'] < 0).sum():,} clearly react more to rises, "
            f"and {(gap['lower'] > 0).sum():,} more to cuts."
        ]
    return sentences


_SENTENCES = {
    "roi": media_findings.returns,
    "optimal_frequency": media_findings.frequencies,
    "effectiveness": media_findings.changing_effects,
    "contributions": media_findings.unpaid_drivers,
    "lift": _lift,
    "elasticities": _elasticities,
    "coefficients": _coefficients,
    "price_regimes": _regimes,
    "effects": var_findings.effects,
    "store_pairs": var_findings.pairs,
}
