"""What a multi-store VAR found, in plain sentences."""

import numpy as np
import pandas as pd

from torchdemand.analysis.display import number
from torchdemand.analysis.draws import Fitted
from torchdemand.analysis.var.differences import ALPHA
from torchdemand.report.phrases import Tables, names

_NEARLY_ALL = 0.9  # of the effects present
_EFFECT = ["lag", "response", "impulse"]


def _shared_and_present(table: pd.DataFrame) -> tuple[int, int]:
    """How many effects in rows of `effects` are the same in all stores, of those not zero."""
    by_effect = table.groupby(_EFFECT)
    present = by_effect["mean"].agg(np.any).astype(bool)
    return int((present & (by_effect["cluster"].max() == 1)).sum()), int(present.sum())


def _fused(table: pd.DataFrame) -> bool:
    shared, present = _shared_and_present(table)
    return table["group"].nunique() > 1 and shared >= _NEARLY_ALL * present


def fused_note(table: pd.DataFrame) -> str:
    """For a plot of these rows of `effects`: why its stores look alike, if they do."""
    if not _fused(table):
        return ""
    shared, present = _shared_and_present(table)
    if not present:
        return "These effects are zero in every store."
    which = "these effects" if shared == present else f"{shared} of these {present} effects"
    return (
        f"The fit fuses all {table['group'].nunique()} stores on {which}.\n"
        "See store_differences for a test, and fusion_path to part them."
    )


def effects(fit: Fitted, tables: Tables) -> list[str]:
    table = tables["effects"]
    mean, (shared, present) = table.groupby(_EFFECT)["mean"].mean(), _shared_and_present(table)
    said = [
        f"Of {len(mean):,} possible effects on later periods, {present:,} are present, and "
        f"{shared:,} of those are the same in every store."
    ]
    if present and _fused(table):
        said += [
            f"The fit fuses all {len(fit.panel.groups)} stores"
            f"{'' if shared == present else ' on nearly every effect'}, so their pictures look "
            "alike. td.analysis.fusion_path shows where they would part, and what that does to "
            "forecasts."
        ]
    crossed = mean[mean != 0].reset_index().query("response != impulse")
    for row in crossed.sort_values("mean", key=abs, ascending=False)[:3].itertuples():
        said += [
            f"A rise in {row.impulse} is followed, {row.lag} period(s) later, by "
            f"{'higher' if row.mean > 0 else 'lower'} {row.response} (effect {number(row.mean)})."
        ]
    return said


def pairs(fit: Fitted, tables: Tables) -> list[str]:
    table = tables["store_pairs"]
    found = table[table["differs"]]
    opening = f"Tested without any fusion, at {ALPHA:.0%} for all pairs together,"
    if found.empty:
        return [f"{opening} no two stores clearly differ. Small differences could go unseen."]
    listed = names(f"{row.group} against {row.other}" for row in found.itertuples())
    return [f"{opening} {len(found):,} of {len(table):,} pairs of stores differ: {listed}."]
