"""What a fit found about advertising, in plain sentences."""

import re

import pandas as pd

from torchdemand.analysis.display import estimate, number
from torchdemand.analysis.draws import Fitted
from torchdemand.analysis.media.channels import all_channels
from torchdemand.report.phrases import Tables

_MONEY = re.compile("sales|revenue|turnover|profit|margin|gmv", re.IGNORECASE)


def is_money(target: str) -> bool:
    """Whether the target is an amount of money, guessed from the column's name."""
    return bool(_MONEY.search(target))


def _added_units(roi: pd.DataFrame) -> float:
    """What all paid channels added, in the target's own units."""
    return float(roi.get("acquisitions", roi["contribution"]).sum())


def returns(fit: Fitted, tables: Tables) -> list[str]:
    roi, target = tables["roi"].sort_values("mean", ascending=False), fit.model.targets[0]
    added, total = _added_units(roi), tables["contributions"]["mean"].sum()
    sentences = [f"Advertising added about {number(added)} to {target}."]
    if not getattr(fit.model.likelihood, "signed", False) and 0 <= added < total:
        sentences = [f"Advertising accounts for about {added / total:.0%} of {target}."]
    best, has_unit_value = roi.iloc[0], "acquisitions" in roi
    sentences += [
        f"Each unit spent on {best.name} returned {estimate(best)} in "
        f"{'revenue' if has_unit_value else target}."
    ]
    if best["cpa"] > 0 and not has_unit_value and not is_money(target):
        sentences[-1] += f" That is a cost of {number(best['cpa'])} for each unit of {target}."
    if len(roi) > 1:
        most = tables["marginal_roi"].sort_values("mean").iloc[-1]
        sentences += [f"The lowest return is from {roi.index[-1]}: {estimate(roi.iloc[-1])}."]
        if "effectiveness" not in tables:  # else it averages over years in which the effect changed
            sentences += [f"Extra spend would earn most on {most.name}: {estimate(most)} per unit."]
    return sentences


def unpaid_drivers(fit: Fitted, tables: Tables) -> list[str]:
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


def frequencies(fit: Fitted, tables: Tables) -> list[str]:
    return [
        f"An impression of {name} has most effect at a frequency of {estimate(row)}"
        f"{', which is the limit of the data' if row['bound'] else ''}. The frequency so far is "
        f"{row['current']:.2f}, and changing it would add {row['gain']:.0%} to the effect."
        for name, row in tables["optimal_frequency"].iterrows()
    ]


def changing_effects(fit: Fitted, tables: Tables) -> list[str]:
    return [
        f"The effect of {name} began at {estimate(rows.iloc[0])} times its typical size, and is "
        f"now at {estimate(rows.iloc[-1])}. The budget uses the current effect."
        for name, rows in tables["effectiveness"].groupby("channel", sort=False)
    ]
