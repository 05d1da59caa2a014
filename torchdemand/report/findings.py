"""What a fit found, in plain sentences."""

import numpy as np
import pandas as pd

from torchdemand.analysis.display import estimate, number
from torchdemand.analysis.draws import Fitted
from torchdemand.analysis.media.channels import all_channels
from torchdemand.analysis.price.demand import is_own_price
from torchdemand.analysis.var.differences import ALPHA
from torchdemand.modules.media.money import is_money
from torchdemand.report.phrases import Tables, names, product

_UNLIKELY = 0.1
_NEARLY_ALL = 0.9  # of a VAR's non-zero effects
_EFFECT = ["lag", "response", "impulse"]
_PATHS = {"indirect": "comes through what it drives", "long_term": "comes in the long term"}


def findings(fit: Fitted, tables: Tables) -> list[str]:
    return [each for name, say in _SENTENCES.items() if name in tables for each in say(fit, tables)]


def _returns(fit: Fitted, tables: Tables) -> list[str]:
    roi, target = tables["roi"].sort_values("mean", ascending=False), fit.model.targets[0]
    added = roi.get("acquisitions", roi["contribution"]).sum()  # in the target's own units
    total = tables["contributions"]["mean"].sum()
    if "indirect" in roi:  # what one channel earns through another is in both their returns
        added = tables["contributions"]["mean"][roi.index].sum()
    sentences = [f"Advertising added about {number(added)} to {target}."]
    if not getattr(fit.model.likelihood, "signed", False) and 0 <= added < total:
        sentences = [f"Advertising accounts for about {added / total:.0%} of {target}."]
    best, has_unit_value = roi.iloc[0], "acquisitions" in roi
    unit = "revenue" if has_unit_value else target
    sentences += [f"Each unit spent on {best.name} returned {estimate(best)} in {unit}."]
    if best["cpa"] > 0 and not has_unit_value and not is_money(target):
        sentences[-1] += f" That is a cost of {number(best['cpa'])} for each unit of {target}."
    if len(roi) > 1:
        most = tables["marginal_roi"].sort_values("mean").iloc[-1]
        sentences += [f"The lowest return is from {roi.index[-1]}: {estimate(roi.iloc[-1])}."]
        if "effectiveness" not in tables:  # else it averages over years in which the effect changed
            sentences += [f"Extra spend would earn most on {most.name}: {estimate(most)} per unit."]
    if "long_term" not in roi:
        sentences += [f"These returns are the short term's, up to {roi['horizon'].max()} periods."]
    for part, words in _PATHS.items():
        for name, own in roi[roi[part] != 0].iterrows() if part in roi else ():
            sentences += [f"Of the return on {name}, {estimate(own, part)} {words}."]
    evidence = roi["evidence"]
    if len(idle := roi.index[evidence < _UNLIKELY]):
        sentences += [f"There is good evidence that {names(idle)} did next to nothing."]
    if len(unsure := roi.index[evidence.between(_UNLIKELY, 1 - _UNLIKELY)]):
        sentences += [f"The data cannot say whether {names(unsure)} did anything at all."]
    return sentences


def _unpaid_drivers(fit: Fitted, tables: Tables) -> list[str]:
    parts, target = tables["contributions"], fit.model.targets[0]
    organic = [name for name, each in all_channels(fit.model).items() if not each.cost]
    sentences = [
        f"The organic channel {name} added {estimate(parts.loc[name])} to {target}."
        for name in parts.index.intersection(organic)
    ]
    levels = parts["reference"].dropna() if "reference" in parts else {}
    return sentences + [
        f"Against a level of {number(level) if isinstance(level, float) else repr(level)}, {name} "
        f"changed {target} by {estimate(parts.loc[name])}."
        for name, level in levels.items()
    ]


def _frequencies(fit: Fitted, tables: Tables) -> list[str]:
    return [
        f"An impression of {name} has most effect at a frequency of {estimate(row)}"
        f"{', which is the limit of the data' if row['bound'] else ''}. The frequency so far is "
        f"{row['current']:.2f}, and changing it would add {row['gain']:.0%} to the effect."
        for name, row in tables["optimal_frequency"].iterrows()
    ]


def _changing_effects(fit: Fitted, tables: Tables) -> list[str]:
    return [
        f"The effect of {name} began at {estimate(rows.iloc[0])} times its typical size, and is "
        f"now at {estimate(rows.iloc[-1])}. The budget uses the current effect."
        for name, rows in tables["effectiveness"].groupby("channel", sort=False)
    ]


def _elasticities(fit: Fitted, tables: Tables) -> list[str]:
    table = tables["elasticities"]
    own = table[is_own_price(table)]
    by_item = own.groupby("item", dropna=False)["mean"].mean().sort_values().rename(product)
    sentences = [f"A 1% price rise typically changes a product's units by {by_item.median():.1f}%."]
    if "regular_price_elasticities" in tables:
        lasting = tables["regular_price_elasticities"]["mean"].median()
        sentences[0] += f" That is in the short run; a lasting rise changes them by {lasting:.1f}%."
    if np.ptp(by_item) > 0.05:
        most, least = (f"{by_item.index[i]} ({by_item.iloc[i]:.1f}%)" for i in (0, -1))
        sentences += [f"Shoppers react most to the price of {most}, and least to that of {least}."]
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
        best, worst = (f"{lift.index[i]} ({lift.iloc[i]:.2f} times)" for i in (-1, 0))
        sentences += [f"Promotions work best on {best}, and least on {worst}."]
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


def _shared_and_nonzero(table: pd.DataFrame) -> tuple[int, int]:
    """From rows of `effects`: how many non-zero effects all stores share, and how many exist."""
    by_effect = table.groupby(_EFFECT)
    nonzero = by_effect["mean"].agg(np.any).astype(bool)
    return int((nonzero & (by_effect["cluster"].max() == 1)).sum()), int(nonzero.sum())


def _is_fused(table: pd.DataFrame) -> bool:
    shared, nonzero = _shared_and_nonzero(table)
    return table["group"].nunique() > 1 and shared >= _NEARLY_ALL * nonzero


def fused_note(table: pd.DataFrame) -> str:
    """For a plot of these rows of `effects`: why its stores look alike, if they do."""
    if not _is_fused(table):
        return ""
    shared, nonzero = _shared_and_nonzero(table)
    if not nonzero:
        return "These effects are zero in every store."
    which = "these effects" if shared == nonzero else f"{shared} of these {nonzero} effects"
    return (
        f"The fit fuses all {table['group'].nunique()} stores on {which}.\n"
        "See store_differences for a test, and fusion_path to separate them."
    )


def _later_effects(fit: Fitted, tables: Tables) -> list[str]:
    table = tables["effects"]
    mean, (shared, nonzero) = table.groupby(_EFFECT)["mean"].mean(), _shared_and_nonzero(table)
    sentences = [
        f"Of {len(mean):,} possible effects on later periods, {nonzero:,} are not zero, and "
        f"{shared:,} of those are the same in every store."
    ]
    if nonzero and _is_fused(table):
        sentences += [
            f"The fit fuses all {len(fit.panel.groups)} stores"
            f"{'' if shared == nonzero else ' on nearly every effect'}, which gives them the same "
            "estimates. td.analysis.fusion_path shows how they would differ with a weaker penalty, "
            "and how the forecasts would change."
        ]
    crossed = mean[mean != 0].reset_index().query("response != impulse")
    for row in crossed.sort_values("mean", key=abs, ascending=False)[:3].itertuples():
        sentences += [
            f"A rise in {row.impulse} is followed, {row.lag} period(s) later, by "
            f"{'higher' if row.mean > 0 else 'lower'} {row.response} (effect {number(row.mean)})."
        ]
    return sentences


def _store_pairs(fit: Fitted, tables: Tables) -> list[str]:
    table = tables["store_pairs"]
    found = table[table["differs"]]
    opening = f"With each store estimated separately, and tested at {ALPHA:.0%} over all pairs,"
    if found.empty:
        return [f"{opening} no two stores clearly differ. Small differences could go unseen."]
    listed = names(f"{row.group} against {row.other}" for row in found.itertuples())
    return [f"{opening} {len(found):,} of {len(table):,} pairs of stores differ: {listed}."]


_SENTENCES = {
    "roi": _returns,
    "optimal_frequency": _frequencies,
    "effectiveness": _changing_effects,
    "contributions": _unpaid_drivers,
    "lift": _lift,
    "elasticities": _elasticities,
    "coefficients": _coefficients,
    "price_regimes": _regimes,
    "effects": _later_effects,
    "store_pairs": _store_pairs,
}
