"""Checks of a fit's answers: convergence, reliance on the priors, precision and plausibility."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchdemand.analysis.checks.finding import Finding, Findings, Status, graded, status_of
from torchdemand.analysis.decomposition import BASELINE, contributions
from torchdemand.analysis.draws import Draws, Fitted, all_draws, draw_count, price_column
from torchdemand.analysis.fitted import is_judged
from torchdemand.analysis.media.channels import all_channels
from torchdemand.analysis.media.returns import roi, roi_draws
from torchdemand.analysis.parameters import draws_table, fit_notes, from_prior
from torchdemand.analysis.price.demand import elasticities, is_own_price
from torchdemand.analysis.threshold.regimes import price_regimes
from torchdemand.analysis.var.dynamics import stability
from torchdemand.core.param import Param, params_of, undeclared_weights
from torchdemand.errors import listing
from torchdemand.inference.result import CAVEATS

_PRIOR_DRAWS = 400
_WIDTH_RATIO = 0.55  # posterior over prior interval. Pooling alone brings it to about 0.6.
_FLOOR = 0.3  # of the mean ROI
_SENSITIVE = 0.5  # posterior standard deviations of change, per unit of the prior's log power
_IMPRECISE = 0.35  # the expected error, as a share of the answer
_VAGUE_ELASTICITY = 2.5  # the width of an interval
_MEDIA_SHARE = (0.7, 0.95)  # of the target, at which to warn and to fail
_ROI_RATIO = 10.0  # to the other channels' median
_LARGEST_ELASTICITY = 8.0


@dataclass
class CheckedFit:
    """A fit, with the answers that several checks read."""

    fit: Fitted

    @cached_property
    def roi(self) -> pd.DataFrame | None:
        paid = any(each.cost for each in all_channels(self.fit.model).values())
        return roi(self.fit) if paid else None

    @cached_property
    def elasticities(self) -> pd.DataFrame | None:
        return own_elasticities(self.fit) if price_column(self.fit.model) else None

    @property
    def is_sampled(self) -> bool:
        return len(all_draws(self.fit)) > 1 and self.fit.method != "prior"


def own_elasticities(fit: Fitted, **options: Any) -> pd.DataFrame:
    """Own-price elasticities by item, averaged over any groups."""
    table = elasticities(fit, rivals=0, **options)
    own = table[is_own_price(table)]
    items = own["item"].astype(object).fillna(price_column(fit.model))
    return own.groupby(items, sort=False)[["mean", "lower", "upper"]].mean()


def convergence(checked: CheckedFit) -> Findings:
    """Whether the fit converged. The figure is the largest R-hat."""
    fit, state = checked.fit, checked.fit.result.diagnostics
    if not is_judged(fit):
        status: Status = "warn"
        message = "The model was trained outside td.fit, so nothing has checked convergence."
        if fit.result.rhat:
            message += " One chain, or a guide's draws, cannot show it."
    elif not state.converged:
        status = "fail"
        message = (
            f"The fit did NOT converge: {state.message}. Run it longer, or simplify the model."
        )
    else:
        status = "warn" if state.divergences else "pass"
        message = (
            f"The sampler had {state.divergences} divergence(s), so intervals may be wrong. Raise "
            "target_accept."
        )
    worst = {name: float(x.nan_to_num(0).max()) for name, x in fit.result.rhat.items() if x.numel()}
    subject = max(worst, key=worst.__getitem__, default="")
    yield Finding("convergence", status, subject, worst.get(subject, np.nan), message)


def uncertainty(checked: CheckedFit) -> Findings:
    """Uncertainty that the intervals leave out, and the terms' own warnings about the fit."""
    fit, notes = checked.fit, []
    if fit.method == "prior":
        notes += [
            "These are draws from the prior: they show assumptions, and nothing about the data."
        ]
    elif not checked.is_sampled and "sd" not in fit.result.details:
        notes += ["The coefficients are point estimates, so their uncertainty is not shown."]
    notes += [f"{caveat}." for caveat in fit.result.details.get(CAVEATS, [])]
    if undeclared_weights(fit.model):
        notes += ["The network's weights are point estimates, so intervals omit their uncertainty."]
    yield from (Finding("uncertainty", "warn", message=note) for note in notes)
    for note in fit_notes(fit):
        status: Status = "pass" if getattr(note, "is_handled", False) else "warn"
        yield Finding("terms", status, message=str(note))


def priors(checked: CheckedFit) -> Findings:
    """Whether the ROIs rest on the priors, contradict them, or are sensitive to them.

    These checks use the log of ROI, and so cover only the channels whose effect is positive.
    """
    fit = checked.fit
    proper = all(param.prior is not None or param.fixed for param in fit.model.params.values())
    if checked.roi is None or not (checked.is_sampled and proper):
        return
    prior_draws = from_prior(fit, _PRIOR_DRAWS)
    with_baselines = prior_draws.thinned(draw_count(fit.panel)).completed(fit.panel, seen=False)
    returns = (roi_draws(fit, draws) for draws in (Draws.of(fit), with_baselines))
    # In plain logs, the draws in which a channel is idle would decide every figure.
    may_idle = checked.roi["evidence"].notna()
    floor = may_idle * _FLOOR * checked.roi["mean"].abs().mean()
    after, before = (np.log(x.where(x > 0) + floor) for x in returns)
    after = after.dropna(axis=1)
    widths = [x[after.columns].quantile([0.05, 0.95]).diff().iloc[-1] for x in (after, before)]
    ratios = widths[0] / widths[1]
    vague = ratios[(ratios > _WIDTH_RATIO) & may_idle[ratios.index]]
    if 2 * len(vague) > len(ratios) > 2:  # then it is the table that is weak, and not a channel
        message = (
            f"The data cannot say what {len(vague)} of the {len(ratios)} channels earn, so each "
            "ROI mostly reflects the priors. `evidence` shows which. Run lift tests, or give "
            "priors that you trust."
        )
        yield Finding("prior_share", "warn", fit.model.targets[0], vague.median(), message)
        ratios = ratios.drop(vague.index)
    for name, figure in ratios.items():
        message = (
            f"The data cannot say what {name} earns, so its ROI mostly reflects the priors. The "
            f"interval is still {figure:.0%} as wide as the priors alone would make it. Run a lift "
            "test, or give a prior that you trust."
        )
        yield graded("prior_share", name, figure, message, _WIDTH_RATIO)

    yield from _conflicts(after, before, "The ROI of ")
    params = _params_with_fixed_priors(fit)
    for name in (name for name, param in fit.model.params.items() if param in params):
        yield from _conflicts(draws_table(fit, name), draws_table(fit, name, prior_draws), "")

    # Power scaling (Kallioinen and others): the change in a mean when the prior is raised to a
    # power is proportional to the quantity's covariance with the log prior.
    standard, density = (after - after.mean()) / after.std(), _log_prior(fit, params)
    shifts = standard.mul(density - density.mean(), axis=0)
    for name, figure in (shifts.mean().abs() - 2 * shifts.sem()).clip(0).items():  # beyond noise
        message = (
            f"The ROI of {name} is sensitive to the priors: stronger or weaker ones would move it "
            f"by {figure:.1f} standard deviations. Refit with other priors before you rely on it."
        )
        yield graded("prior_sensitivity", name, figure, message, _SENSITIVE)


def _conflicts(after: pd.DataFrame, before: pd.DataFrame, prefix: str) -> Findings:
    """Whether a posterior median lies outside all draws from the prior.

    The figure is its distance from the prior's median, in the prior's standard deviations.
    """
    for name, middle in after.median().items():
        prior = before[name]
        message = (
            f"{prefix}{name} is estimated far outside the range that its prior expects. Widen "
            "that prior, or look for an error in the data."
        )
        status: Status = "pass" if prior.min() <= middle <= prior.max() else "warn"
        figure = abs(middle - prior.median()) / prior.std()
        yield Finding("prior_conflict", status, name, figure, message)


def _params_with_fixed_priors(fit: Fitted) -> list[Param]:
    """The media's parameters whose priors are fixed, and not replaced by a prior on ROI."""
    found = []
    for term in fit.model.terms_with("media").values():
        replaced = params_of(term.coefficient).values() if hasattr(term, "pool") else ()
        free = (x for x in params_of(term).values() if not (x.fixed or x.auxiliary))
        found += [x for x in free if not x.has_learned_prior and x not in replaced]
    return found


def _log_prior(fit: Fitted, params: list[Param]) -> np.ndarray:
    """`[draw]`: the log prior density of these parameters."""

    def density(part: slice) -> torch.Tensor:
        zero = torch.zeros(part.stop - part.start, device=fit.model.device, dtype=fit.model.dtype)
        return sum((param.log_prior(param()) for param in params), zero)

    return Draws.of(fit).map(density, 100)


def precision(checked: CheckedFit) -> Findings:
    """Whether the answers are precise enough to act on.

    The figure is the ROIs' expected error over their size, or an elasticity's interval width.
    """
    fit, returns, own = checked.fit, checked.roi, checked.elasticities
    if returns is not None and checked.is_sampled:
        errors = (returns["upper"] - returns["lower"]) / 4.12  # a normal's mean absolute error
        figure, worst = errors.sum() / returns["mean"].abs().sum(), errors.idxmax()
        which = f"that of {worst} is the least certain"
        if (evidence := returns["evidence"]).notna().any():
            unsure, worst = evidence.between(0.1, 0.9).sum(), fit.model.targets[0]
            which = f"for {unsure} of {len(returns)} channels the data cannot say if they work"
        message = (
            f"The ROIs are likely off by {figure:.0%}, and {which}. Pass quantile= to "
            "optimize_budget for a cautious plan, and use next_experiment to choose a lift test."
        )
        yield graded("precision", worst, figure, message, _IMPRECISE)
    if own is not None and own["lower"].notna().all():
        kinds = {"": own}
        if fit.model.terms_with("deals") and not fit.model.lagged_terms:
            kinds["lasting "] = own_elasticities(fit, kind="regular")
        for kind, table in kinds.items():
            widths = table["upper"] - table["lower"]
            vague = widths.index[widths > _VAGUE_ELASTICITY]
            message = (
                f"The data says little about the {kind}elasticity of {listing(vague)}, so the "
                f"estimate mostly reflects the priors. Test a {kind}change of price."
            )
            check = "lasting_prior_share" if kind else "prior_share"
            yield graded(check, widths.idxmax(), widths.max(), message, _VAGUE_ELASTICITY)
    if fit.model.terms_with("regimes"):
        pooled = price_regimes(fit)["from_pool"]
        message = (
            f"{pooled.sum():,} of {len(pooled):,} elasticities rest on fewer than three price "
            "changes, so they mostly reflect the prior and the other series."
        )
        yield graded("prior_share", price_column(fit.model), pooled.mean(), message, 0)


def baseline(checked: CheckedFit) -> Findings:
    """Whether media get too much credit. The figure is the target's share left without them."""
    fit, channels = checked.fit, list(all_channels(checked.fit.model))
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
    remedy = " Check whether the model misses a trend or a control, or run a lift test."
    status = "fail" if left < 0 else status_of(media, *_MEDIA_SHARE)
    yield Finding("baseline", status, target, left, message + remedy)


def plausibility(checked: CheckedFit) -> Findings:
    """Whether the ROIs, elasticities and dynamics are believable.

    The figures are the ratio of a channel's ROI to the others', and an own-price elasticity.
    """
    fit, returns, own = checked.fit, checked.roi, checked.elasticities
    if returns is not None:
        means = returns["mean"].dropna()
        working = means[~(returns["evidence"][means.index] < 0.5)]
        for name in working.index[working > 0] if len(working) > 2 else ():
            ratio = means[name] / working.drop(name).median()
            message = (
                f"{name} returns {ratio:.0f} times as much as the other channels, which is rare. "
                "Check the unit of its spend, and whether its spend rises when demand does."
            )
            yield graded("plausible_roi", name, ratio, message, _ROI_RATIO)
        for name in means.index[means < 0]:
            message = f"{name} seems to lower sales. Check whether it runs when demand is low."
            yield Finding("plausible_roi", "warn", name, means[name], message)
    # Among many products, a few estimates are positive by chance.
    many_positive = own is not None and (own["mean"] > 0).mean() > 0.2
    for item, (mean, lower, upper) in own.iterrows() if own is not None else ():
        status: Status = "warn"
        if mean > 0:
            status = "fail" if lower > 0 or many_positive else "warn"
            message = f"Units seem to rise with price for {item}. A control is likely missing."
        elif upper > 0:
            message = f"The data cannot say whether a higher price lowers the sales of {item}."
        else:
            status = status_of(-mean, _LARGEST_ELASTICITY)
            message = (
                f"The elasticity of {item} is {mean:.1f}, which is unusually strong. Check "
                "whether a promotion is missing from the controls."
            )
        yield Finding("price_signs", status, item, mean, message)
    if fit.model.terms_with("dynamics"):
        for group, _, stable in stability(fit).itertuples(index=False):
            message = (
                f"Shocks do not die out in {group}. Model the series' changes, not their levels."
            )
            yield Finding("dynamics", "pass" if stable else "warn", group, message=message)
