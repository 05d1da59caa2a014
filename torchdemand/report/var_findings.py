"""What a multi-store VAR found, in plain sentences."""

import numpy as np
import pandas as pd

from torchdemand.analysis.display import number
from torchdemand.analysis.draws import Fitted
from torchdemand.analysis.var.differences import ALPHA
from torchdemand.report.phrases import Tables, names

_NEARLY_ALL = 0.9  # of the non-zero effects
_EFFECT = ["lag", "response", "impulse"]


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


def effects(fit: Fitted, tables: Tables) -> list[str]:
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


def pairs(fit: Fitted, tables: Tables) -> list[str]:
    table = tables["store_pairs"]
    found = table[table["differs"]]
    opening = f"With each store estimated separately, and tested at {ALPHA:.0%} over all pairs,"
    if found.empty:
        return [f"{opening} no two stores clearly differ. Small differences could go unseen."]
    listed = names(f"{row.group} against {row.other}" for row in found.itertuples())
    return [f"{opening} {len(found):,} of {len(table):,} pairs of stores differ: {listed}."]
