"""Whether a fit's answers are settled, rest on the data, and could be true."""

from dataclasses import dataclass, replace
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchdemand.analysis.checks.finding import Finding, Findings, Status, graded, status_of
from torchdemand.analysis.decomposition import BASELINE, contributions
from torchdemand.analysis.draws import Draws, Fitted, price_column
from torchdemand.analysis.media.channels import all_channels
from torchdemand.analysis.media.returns import roi, roi_draws
from torchdemand.analysis.parameters import fit_notes, from_prior, labelled
from torchdemand.analysis.price.demand import elasticities, is_own_price
from torchdemand.analysis.threshold.regimes import price_regimes
from torchdemand.analysis.var.dynamics import stability
from torchdemand.core.component import copy_of
from torchdemand.core.param import Param, params_of, undeclared_weights
from torchdemand.errors import listing

_PRIOR_DRAWS = 400
_KEPT_WIDTH = 0.55  # of the prior's interval. Pooling alone narrows it to about 0.6.
_SENSITIVE = 0.5  # posterior deviations, for a prior that is e times as strong
_IMPRECISE = 0.3  # the expected error, as a share of the answer
_VAGUE_ELASTICITY = 2.5  # the width of an interval
_MEDIA_SHARE = (0.7, 0.95)
_ROI_APART = 10.0
_STEEP = 8.0


@dataclass
class Examined:
    """A fit, with the answers that several checks read."""

    fit: Fitted

    @cached_property
    def roi(self) -> pd.DataFrame | None:
        paid = any(each.cost for each in all_channels(self.fit.model).values())
        return roi(self.fit) if paid else None

    @cached_property
    def own(self) -> pd.DataFrame | None:
        """Own-price elasticities by item, as means over any groups."""
        return own_elasticities(self.fit) if price_column(self.fit.model) else None

    @property
    def is_sampled(self) -> bool:
        chains, draws = next(iter(self.fit.result.draws.values())).shape[:2]
        return chains * draws > 1 and getattr(self.fit, "method", None) != "prior"


def own_elasticities(fit: Fitted, **options: Any) -> pd.DataFrame:
    table = elasticities(fit, **options)
    own = table[is_own_price(table)]
    items = own["item"].astype(object).fillna(price_column(fit.model))
    return own.groupby(items, sort=False)[["mean", "lower", "upper"]].mean()


def convergence(examined: Examined) -> Findings:
    """The figure is the largest R-hat."""
    fit = examined.fit
    state, method = fit.result.diagnostics, getattr(fit, "method", None)
    status: Status = "pass"
    if method == "given":
        status = "warn"
        message = "The model was trained by a loop of its own, and nothing has checked convergence."
    elif not state.converged:
        status = "fail"
        message = (
            f"The fit did NOT converge: {state.message}. Run it longer, or simplify the model."
        )
    else:
        status = "warn" if state.divergences else "pass"
        message = (
            f"The sampler had {state.divergences} divergence(s), so intervals may be off. Raise "
            "target_accept."
        )
    worst = {name: float(x.nan_to_num(0).max()) for name, x in fit.result.rhat.items() if x.numel()}
    subject = max(worst, key=worst.__getitem__, default="")
    yield Finding("convergence", status, subject, worst.get(subject, np.nan), message)


def uncertainty(examined: Examined) -> Findings:
    """What the intervals leave out, and what the terms have to say."""
    fit, notes = examined.fit, []
    if getattr(fit, "method", None) == "prior":
        notes += [
            "These are draws from the prior: they show assumptions, and nothing about the data."
        ]
    elif not examined.is_sampled and "sd" not in fit.result.details:
        notes += ["The coefficients are point estimates, so their uncertainty is not shown."]
    if undeclared_weights(fit.model):
        notes += [
            "The network's weights are point estimates, so no interval has their uncertainty."
        ]
    yield from (Finding("uncertainty", "warn", message=note) for note in notes)
    yield from (Finding("terms", "warn", message=note) for note in fit_notes(fit))


def priors(examined: Examined) -> Findings:
    """The share of the prior's interval that remains, and how far a stronger prior would move ROI.

    Both are on the log of ROI, for the channels whose effect is positive.
    """
    fit = examined.fit
    proper = all(param.prior is not None or param.fixed for param in fit.model.params.values())
    if examined.roi is None or not (examined.is_sampled and proper):
        return
    drawn = {name: x[None] for name, x in from_prior(fit, _PRIOR_DRAWS).values.items()}
    # A copy, since a model keeps the draws of one fit.
    model, result = copy_of(fit.model), replace(fit.result, draws=drawn, traces={})
    assumed: Any = SimpleNamespace(model=model, panel=fit.panel, result=result, method="prior")
    after, before = (np.log(x.where(x > 0)) for x in map(roi_draws, (fit, assumed)))
    after = after.dropna(axis=1)
    widths = [x[after.columns].quantile([0.05, 0.95]).diff().iloc[-1] for x in (after, before)]
    say = (
        "The data says little about {subject}: its ROI mostly reflects the priors, whose interval "
        "keeps {figure:.0%} of its width. Run a lift test, or give a prior that you trust."
    )
    yield from graded("prior_share", (widths[0] / widths[1]).to_dict(), say, _KEPT_WIDTH)

    yield from _conflicts(after, before, "The ROI of ")
    curves = [name for name, param in fit.model.params.items() if param in _own_priors(fit)]
    for name in curves:
        posterior, prior = (labelled(fit.model, each, name) for each in (fit.result, result))
        yield from _conflicts(posterior, prior, "")

    # Power scaling (Kallioinen and others): raising the prior to a power moves a mean by this.
    standard, density = (after - after.mean()) / after.std(), _log_prior(fit)
    shifts = standard.mul(density - density.mean(), axis=0)
    certain = (shifts.mean().abs() - 2 * shifts.sem()).clip(0)
    say = (
        "The ROI of {subject} is sensitive to the priors: stronger or weaker ones would move it by "
        "{figure:.1f} standard deviations. Refit with other priors before you rely on it."
    )
    yield from graded("prior_sensitivity", certain.to_dict(), say, _SENSITIVE)


def _conflicts(after: pd.DataFrame, before: pd.DataFrame, kind: str) -> Findings:
    """The figure is the distance from the prior's median, in its standard deviations."""
    for name, middle in after.median().items():
        prior = before[name]
        message = (
            f"{kind}{name} lies beyond nearly all of its prior, which the data contradict. Widen "
            "that prior, or look for a fault in the data."
        )
        status: Status = "pass" if prior.min() <= middle <= prior.max() else "warn"
        figure = abs(middle - prior.median()) / prior.std()
        yield Finding("prior_conflict", status, name, figure, message)


def _own_priors(fit: Fitted) -> list[Param]:
    """The media's parameters whose priors are fixed, and not replaced by a prior on ROI."""
    found = []
    for term in fit.model.terms_with("media").values():
        replaced = params_of(term.coefficient).values() if hasattr(term, "pool") else ()
        free = (x for x in params_of(term).values() if not (x.fixed or x.auxiliary))
        found += [x for x in free if not x.has_learned_prior and x not in replaced]
    return found


def _log_prior(fit: Fitted) -> np.ndarray:
    """By draw."""
    params = _own_priors(fit)

    def density(part: slice) -> torch.Tensor:
        zero = torch.zeros(part.stop - part.start, device=fit.model.device, dtype=fit.model.dtype)
        return sum((param.log_prior(param()) for param in params), zero)

    return Draws.of(fit).map(density, 100)


def precision(examined: Examined) -> Findings:
    """The ROIs' expected error, as a share of them; or the width of an elasticity's interval."""
    fit, returns, own = examined.fit, examined.roi, examined.own
    if returns is not None and examined.is_sampled:
        errors = (returns["upper"] - returns["lower"]) / 4.12  # the mean error of a normal
        figure = errors.sum() / returns["mean"].abs().sum()
        message = (
            f"The ROIs are likely off by {figure:.0%}, most of all that of {errors.idxmax()}. Plan "
            "with quantile=, and see next_experiment."
        )
        yield Finding("precision", status_of(figure, _IMPRECISE), errors.idxmax(), figure, message)
    if own is not None and own["lower"].notna().all():
        kinds = {"": own}
        if fit.model.terms_with("deals") and not fit.model.lagged_terms:
            kinds["lasting "] = own_elasticities(fit, kind="regular")
        for kind, table in kinds.items():
            widths = table["upper"] - table["lower"]
            vague = widths.index[widths > _VAGUE_ELASTICITY]
            message = (
                f"The data says little about the {kind}elasticity of {listing(vague)}, which "
                f"mostly reflects the priors. Test a {kind}change of price."
            )
            status = status_of(widths.max(), _VAGUE_ELASTICITY)
            yield Finding(
                f"{kind.replace(' ', '_')}prior_share",
                status,
                widths.idxmax(),
                widths.max(),
                message,
            )
    if fit.model.terms_with("regimes"):
        pooled = price_regimes(fit)["from_pool"]
        message = (
            f"{pooled.sum():,} of {len(pooled):,} elasticities rest on fewer than three price "
            "changes, so they mostly reflect the prior and the other series."
        )
        price = price_column(fit.model)
        yield Finding("prior_share", status_of(pooled.mean(), 0), price, pooled.mean(), message)


def baseline(examined: Examined) -> Findings:
    """The figure is the share of the target that is left without media."""
    fit, channels = examined.fit, list(all_channels(examined.fit.model))
    if not channels or getattr(fit.model.likelihood, "signed", False):
        return
    parts, target = contributions(fit)["mean"], fit.model.targets[0]
    if parts.sum() <= 0:
        return
    media = parts[parts.index.intersection(channels)].sum() / parts.sum()
    left = min(1 - media, parts[BASELINE] / parts.sum())
    message = (
        "The baseline is negative: the model credits its inputs with more than the whole target, "
        "so their effects are overstated."
        if left < 0
        else f"Media get credit for {media:.0%} of {target}, which is rare."
    )
    remedy = " Look for growth or a missing control, or run a lift test."
    status = "fail" if left < 0 else status_of(media, *_MEDIA_SHARE)
    yield Finding("baseline", status, target, left, message + remedy)


def plausibility(examined: Examined) -> Findings:
    """The figures are a channel's ROI over the others', and an own-price elasticity."""
    fit, returns, own = examined.fit, examined.roi, examined.own
    if returns is not None:
        means = returns["mean"].dropna()
        apart = {name: means[name] / means.drop(name).median() for name in means[means > 0].index}
        say = (
            "{subject} returns {figure:.0f} times as much as the other channels, which is rare. "
            "Check the unit of its spend, and whether it follows demand."
        )
        yield from graded("plausible_roi", apart if len(means) > 2 else {}, say, _ROI_APART)
        for name in means.index[means < 0]:
            message = f"{name} seems to lose sales. Check whether it runs when demand is low."
            yield Finding("plausible_roi", "warn", name, means[name], message)
    for item, (mean, lower, upper) in own.iterrows() if own is not None else ():
        status: Status = "warn"
        if mean > 0:
            # One of many products may do so by chance.
            status = (
                "fail"
                if lower > 0 or (own is not None and (own["mean"] > 0).mean() > 0.2)
                else "warn"
            )
            message = f"Units seem to rise with price for {item}. A control is likely missing."
        elif upper > 0:
            message = f"The data does not settle the direction of the price effect for {item}."
        else:
            status = status_of(-mean, _STEEP)
            message = (
                f"The elasticity of {item} is {mean:.1f}. Is a promotion missing as a control?"
            )
        yield Finding("price_signs", status, item, mean, message)
    if fit.model.terms_with("dynamics"):
        table = stability(fit)
        for group, stable in zip(table["group"], table["stable"], strict=True):
            message = f"Shocks do not die out in {group}. Take differences of the series."
            yield Finding("dynamics", "pass" if stable else "warn", group, message=message)
