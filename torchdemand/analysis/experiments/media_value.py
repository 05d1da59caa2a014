"""Which lift test would improve the budget most: the expected value of its information."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.interpolate
import scipy.special

from torchdemand.analysis.draws import Draws, Fitted
from torchdemand.analysis.experiments.design import ExperimentDesign
from torchdemand.analysis.future import NoPlanError, periods_per_year, recent
from torchdemand.analysis.media.bounds import SpendBounds
from torchdemand.analysis.media.buying import MediaCosts
from torchdemand.analysis.media.channels import paid_channels
from torchdemand.analysis.media.window import Assumptions, Window
from torchdemand.core.param import without_latents
from torchdemand.data.scaling import masked_mean

_LEVELS = 9  # of each channel's spend, at which the model is evaluated
_STEPS = 200  # into which the budget is cut
_RESULTS = 24  # of a test, over which its value is averaged
_TESTED_SHARE = 0.5  # of the market
_WANTED_ERROR = 3**-0.5  # a test with this error, in posterior sds, halves the posterior sd
_COOL_DOWN = 1 / 13  # years


def lift_tests_by_value(
    fit: Fitted,
    design: ExperimentDesign | None,
    budget: tuple[float | None, int, Any],
    longest: int,
    noise: float | None,
    costs: MediaCosts,
) -> pd.DataFrame:
    """`budget` is its total, periods and bounds. With no `design`, half the market is treated."""
    (total, periods, bounds), year = budget, periods_per_year(fit)
    window = Window(fit, periods, Assumptions(costs))
    if len(Draws.of(fit)) == 1 or len(window.channels) == 1:
        raise NoPlanError("next_experiment needs a sampler's fit, and two or more paid channels.")
    allowed = SpendBounds(window, bounds)
    if allowed.groups:
        raise ValueError("next_experiment takes bounds on single channels alone.")
    split = _BudgetSplit(window, allowed, total or window.usual.sum())
    lengths = np.arange(min(max(round(year * _COOL_DOWN), 1), longest), longest + 1)
    measured = lengths + min(round(year * _COOL_DOWN), fit.model.memory)
    if design is None:
        errors, treated = (noise or _test_noise(window)) * np.sqrt(measured), _TESTED_SHARE
    else:
        errors, treated = _errors_of(design, window, measured), design.share
    shares = treated * lengths / periods

    rows = []
    for channel, usual in enumerate(window.usual):
        tests = []
        for other in (0.0, 2 * usual) if usual else (window.highest[channel] / 2,):
            change = split.curves[channel](other) - split.curves[channel](usual)
            enough = np.r_[(errors <= _WANTED_ERROR * shares * change.std())[:-1], True].argmax()
            share, error = shares[enough], errors[enough]
            lift, spend = share * change, share * (other - usual)
            test = {
                "value": split.value_of_measuring(lift, error),
                "cost": split.marginal * spend - lift.mean(),
                "test": "pause" if other == 0 else "double" if usual else "start",
                "spend_change": spend,
                "periods": lengths[enough],
                "lift": abs(lift.mean()),
                "standard_error": error,
                "uncertainty_cut": 1 - error / np.hypot(error, lift.std()),
            }
            tests.append(test)
        rows.append(max(tests, key=lambda each: each["value"] - each["cost"]))
    table = pd.DataFrame(rows, pd.Index(window.channels, name="channel"))
    if design is not None:
        channels = paid_channels(fit)
        table["treated"] = [
            None if channels[x].national else tuple(design.treated) for x in table.index
        ]
    return table


def _errors_of(design: ExperimentDesign, window: Window, lengths: np.ndarray) -> np.ndarray:
    """Of the total that the design would measure over so many periods."""
    least = np.log1p(design.power.loc[len(design.treated), "detectable_lift"])
    relative = np.interp(lengths, least.index, least / least[design.periods])
    earned = window.fit.panel.array(window.fit.model.targets[0])
    value = 1.0 if window.value is None else window.value.mean()
    rate = value * masked_mean(earned, recent(window.fit) & ~np.isnan(earned)).sum()
    return design.standard_error * relative * design.share * rate * lengths


class _BudgetSplit:
    """The best split of a budget, taking the channels' responses as additive."""

    def __init__(self, window: Window, bounds: SpendBounds, total: float) -> None:
        #: By channel, a function for what any spend earns under each draw.
        self.curves = [_curve(window, each, total) for each in range(len(window.channels))]
        parts, step = bounds.limits(total, total).parts, total / _STEPS
        grid = np.arange(_STEPS + 1)
        self._earned = np.stack([curve(grid * step) for curve in self.curves], 1)
        least, most = np.array([part[1:] for part in parts]).T[..., None] * _STEPS
        self._penalty = np.where((grid > least - 1) & (grid < most + 1), 0, -np.inf)
        self._best_today = self._best(self._earned.mean(0))
        short, whole = self._best_today[-2:]
        #: What the budget's last unit earns.
        self.marginal = (whole - short) / step if short > -np.inf else 0.0

    def value_of_measuring(self, lift: np.ndarray, error: float) -> float:
        """How much more the best split earns, on average, if it can follow lift + N(0, error²)."""
        noise = scipy.special.ndtri((np.arange(len(lift)) + 0.5) / len(lift))
        results = lift + error * np.random.default_rng(0).permutation(noise)
        edges = np.r_[-np.inf, np.quantile(results, np.arange(1, _RESULTS) / _RESULTS), np.inf]
        # The chance of each range of results under each draw. They sum to the posterior.
        chances = np.diff(scipy.special.ndtr((edges[:, None] - lift) / error), axis=0) / len(lift)
        earned = np.tensordot(chances, self._earned, 1)
        return sum(self._best(each)[-1] for each in earned) - self._best_today[-1]

    def _best(self, earned: np.ndarray) -> np.ndarray:
        """For each total, the most that `[channel, step]` can sum to, by dynamic programming."""
        first, *others = earned + self._penalty
        rest = np.subtract.outer(*[np.arange(_STEPS + 1)] * 2)
        for channel in others:
            first = np.where(rest >= 0, first[rest] + channel, -np.inf).max(1)
        return first


def _curve(window: Window, channel: int, total: float) -> scipy.interpolate.PchipInterpolator:
    """A channel's earnings by draw, while the others stay at last year's rate."""
    seen = max(2 * window.usual[channel], window.highest[channel], 1e-6 * total)
    levels = np.linspace(0, seen, _LEVELS)
    if total > 1.01 * seen:
        levels = np.r_[levels, np.geomspace(seen, total, 4)[1:]]
    spends = (np.where(window.channel == channel, level, window.usual) for level in levels)
    earned = np.stack([window.outcomes(spend)[:, 1] for spend in spends], 1)
    return scipy.interpolate.PchipInterpolator(levels, earned - earned[:, :1], 1)


def _test_noise(window: Window) -> float:
    """A test's noise per period, from last year's residuals less the part that series share."""
    fit, model = window.fit, window.fit.model
    batch, draws = model.prepare(fit.panel), Draws.of(fit).first(20)
    with without_latents():
        expected = draws.map(lambda _: model.expected(batch), batch.target.numel()).mean(0)
    seen = batch.observed.cpu().numpy() & recent(fit)
    residual = np.where(seen, fit.panel.array(model.targets[0]) - expected, np.nan)
    changes = np.diff(residual[np.unique(window.series)]) / 2**0.5
    known = ~np.isnan(changes)
    if not known.any():
        raise NoPlanError("The last year has no two periods in a row, so pass noise= yourself.")
    if (count := len(changes)) > 1:
        size = np.sqrt(masked_mean(changes**2, known))[:, None].clip(1e-300)
        shared = masked_mean((changes / size).T, known.T)
        changes = (changes - size * shared) * (count / (count - 1)) ** 0.5
    value = 1.0 if window.value is None else window.value.mean()
    return float(value * np.sqrt(masked_mean(changes**2, known).sum()))
