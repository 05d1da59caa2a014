"""Which findings matter: each cause once, and the most money first.

A finding that is only a symptom, or could not change the decision, passes and keeps its message.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from torchdemand.analysis.checks.finding import Finding
from torchdemand.analysis.draws import price_column
from torchdemand.analysis.media.channels import all_channels
from torchdemand.errors import listing
from torchdemand.modules import Model

_SLIGHT = 0.02  # of the money, or a quarter of an even share if that is less
_LARGE = 0.35  # from which one channel's doubt matters, though the ROIs are precise on the whole
_WEAK_DATA = {"prior_share", "prior_sensitivity", "collinearity"}
_RESIDUALS = {"residual_outliers", "residual_shift", "residual_drift", "shared_shocks"}
_ANSWERS = {"precision", "prior_conflict", "plausible_roi", "follows_demand", "price_signs"}
_EVERYTHING = {"baseline", "level_shift", "price_noise", *_WEAK_DATA, *_RESIDUALS, *_ANSWERS}
#: By a check and its status, the checks whose findings it explains.
_SYMPTOMS = {
    **dict.fromkeys([(x, "fail") for x in ("units", "repeats", "totals")], _EVERYTHING),
    ("outliers", "fail"): {"residual_outliers", "price_noise"},
    ("outliers", "warn"): {"residual_outliers"},
    ("level_shift", "warn"): {"residual_shift"},
    ("precision", "warn"): {"prior_share", "prior_sensitivity"},
}


def stakes(model: Model, roi: pd.DataFrame | None = None) -> dict[Any, float]:
    """By channel or its column, the larger of its shares of spend and of effect.

    By product, its share of revenue. Any other subject concerns all the money.
    """
    panel, channels, found = model.panel, all_channels(model), dict[Any, float]()
    if paid := {name: each for name, each in channels.items() if each.cost}:
        spend = pd.Series({name: np.nansum(panel.numbers(str(x.cost))) for name, x in paid.items()})
        amounts = [spend, *([] if roi is None else [roi["contribution"].abs()])]
        shares = pd.concat([x / (x.sum() or 1) for x in amounts], axis=1).max(axis=1)
        for name, each in paid.items():
            found |= dict.fromkeys([each.cost, each.exposure, name], shares[name])
    if (price := price_column(model)) is not None and panel.item is not None:
        revenue = np.nan_to_num(panel.numbers(price) * panel.numbers(model.targets[0]))
        by_item = np.bincount(panel.series_item[panel.row_series], revenue)
        found |= dict(zip(panel.items, by_item / (by_item.sum() or 1), strict=True))
    return found


def triaged(findings: list[Finding], stake: dict[Any, float]) -> list[Finding]:
    """The findings in order of their stakes."""
    present = {(each.check, each.status) for each in findings}
    symptoms = {name for cause in present for name in _SYMPTOMS.get(cause, ())}
    slight = min(_SLIGHT, 0.25 / max(len(stake), 1))
    is_precise = ("precision", "pass") in present

    def matters(each: Finding) -> bool:
        if each.check in symptoms or each.check == "lasting_prior_share":  # plans say that one
            return False
        if each.status == "fail":
            return True
        if is_precise and each.check in _WEAK_DATA:
            return stake.get(each.subject, 0) > _LARGE
        return stake.get(each.subject, 1) >= slight

    kept = [x if x.status == "pass" or matters(x) else replace(x, status="pass") for x in findings]
    kept.sort(key=lambda each: -stake.get(each.subject, 1) * (each.status != "pass"))
    return _said_once(kept, "collinearity")


def _said_once(findings: list[Finding], check: str) -> list[Finding]:
    alike = [at for at, x in enumerate(findings) if x.check == check and x.status != "pass"]
    if len(alike) < 2:
        return findings
    first, found = findings[alike[0]], list(findings)
    others = [findings[at].subject for at in alike[1:]]
    if unsaid := [x for x in others if f"with {x}," not in first.message]:
        found[alike[0]] = replace(first, message=f"{first.message} So it is for {listing(unsaid)}.")
    for at in alike[1:]:
        found[at] = replace(found[at], status="pass")
    return found
