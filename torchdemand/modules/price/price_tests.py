"""Price tests as evidence: the test measures the elasticity, and history's slope may differ."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from torchdemand.data.experiments import ExperimentResult, results_in, span_of
from torchdemand.data.labels import encode
from torchdemand.data.panel import Panel
from torchdemand.data.promotions import regular_in_hindsight, regular_window
from torchdemand.data.scaling import masked_mean
from torchdemand.data.series import filled_log_prices, log_prices
from torchdemand.errors import DataError, listing
from torchdemand.modules.history import HistoryTerm, has_clear_sign
from torchdemand.modules.likelihoods.base import TargetScale
from torchdemand.modules.term import Pooling, Term
from torchdemand.priors import HalfCauchy, HierarchicalRidge, Normal, RootInverseGamma

_SHARED, _BETWEEN_ITEMS = 0.25, 0.15  # the priors' scales of the bias, in elasticity
_REACTION = 4.0  # a large bias, for the error of a change
_SAME_PRICE = 0.005  # in logs
_STEADY = 0.2  # the least share of periods that keep the last price, where prices are set and held
_KINDS = {"regular": "regular prices", "deal": "price cuts", "local": "gaps between stores' prices"}


def listed_results(tests: Any) -> list[ExperimentResult]:
    """The argument `price_tests` as a list, which may be empty."""
    listed = [] if tests is None else list(tests) if isinstance(tests, list | tuple) else [tests]
    if len(results_in(listed)) < len(listed):
        raise TypeError("price_tests takes a list of results of td.measure_experiment.")
    return listed


class Tested(NamedTuple):
    """What the tests added to log prices, `[series, period]`. A short cut counts as a deal."""

    regular: np.ndarray
    deal: np.ndarray

    @classmethod
    def of(cls, tests: Any, panel: Panel) -> "Tested":
        found = np.zeros((2, *panel.shape))
        for result in listed_results(tests):
            start, end, _ = span_of(result, panel)
            if start < 0 or end >= panel.shape[1]:
                raise DataError("A price test lies outside the data. Add its periods to the table.")
            change = _log_changes(result, panel)
            is_deal = (change < 0) & (end - start + 1 < regular_window(panel.timeline) / 2)
            found[1 * is_deal, np.arange(len(change)), start : end + 1] += change[:, None]
        return cls(*found)


class PriceBias(HistoryTerm):
    """`Σ_kind bias[item, kind] ×` that kind of move of the log price, without the tests' changes.

    History then measures the elasticity plus its bias, and the tests' own rows measure the
    elasticity. The products' biases share a mean, which carries a test's lesson to the untested.
    That mean's prior is sharp at zero and has long tails. So a test that agrees with history
    moves the estimates little, and one that clearly disagrees prevails.
    """

    capabilities = ("baseline", "test_bias")

    def __init__(self, moves: dict[str, np.ndarray], pooling: Pooling) -> None:
        super().__init__(prior=_SharedBias(), pooling=pooling)
        self._moves = moves

    def setup(self, panel: Panel, target: TargetScale) -> None:
        moves, self._kinds = np.stack(list(self._moves.values())), list(self._moves)
        known = panel.present & ~np.isnan(moves).any(0)
        self._keep(panel, np.nan_to_num(moves - masked_mean(moves, known[None])[..., None]), known)
        self.declare(panel, target, self._kinds, size=1.0, axis="moves")

    def fit_notes(self) -> list[str]:
        drawn = self.coefficient().detach().cpu().numpy()
        drawn = drawn.reshape(-1, self.coefficient.shape[:-1].numel(), len(self._kinds)).mean(1)
        by_kind = dict(zip(self._kinds, drawn.T, strict=True))
        of_all = by_kind.pop("all", 0)
        found = [
            f"{_KINDS[kind]} make elasticities too {'weak' if bias.mean() > 0 else 'strong'} by "
            f"{abs(bias.mean()):.1f}"
            for kind, own in by_kind.items()
            if has_clear_sign(bias := own + of_all)
        ]
        return [
            f"The price tests disagree with history, whose {', and whose '.join(found)}. The fit "
            "follows the tests, and corrects the untested products too."
        ] * bool(found)


class ChangeError(HistoryTerm):
    """The doubt about the tests' changes of price, where stores' prices wander apart anyway.

    Some of a measured change is then that wandering, which may have followed demand.
    """

    capabilities = ("baseline",)

    def __init__(self, tests: Any, local: np.ndarray) -> None:
        super().__init__(pooling="item")
        self._tests, self._local = tests, np.nan_to_num(local)

    def setup(self, panel: Panel, target: TargetScale) -> None:
        features = np.zeros((len(self._tests), *panel.shape))
        for feature, result in zip(features, self._tests, strict=True):
            (start, end, _), treated = span_of(result, panel), _log_changes(result, panel) != 0
            for item in np.unique(panel.series_item[treated]):
                own = panel.series_item == item
                if (own & ~treated).any():
                    arms = (self._local[own & arm].mean(0) for arm in (treated, ~treated))
                    gap = pd.Series(np.subtract(*arms)).rolling(end - start + 1, 1).mean()
                    feature[own & treated, start : end + 1] = _REACTION * gap.std()
        self._keep(panel, features, np.zeros(panel.shape, bool))
        labels = [f"test {at + 1}" for at in range(len(features))]
        self.declare(panel, target, labels, size=1.0, axis="effect")


class DuringTests(HistoryTerm):
    """What all stores shared during each test, for a model whose baseline does not move."""

    capabilities = ("baseline",)

    def __init__(self, tests: Any) -> None:
        super().__init__(pooling="item")
        self._tests = tests

    def setup(self, panel: Panel, target: TargetScale) -> None:
        period = np.indices(panel.shape)[1]
        spans = (span_of(result, panel) for result in self._tests)
        features = np.stack([1.0 * (start <= period) * (period <= end) for start, end, _ in spans])
        self._keep(panel, features, np.zeros(panel.shape, bool))
        labels = [f"test {at + 1}" for at in range(len(features))]
        self.declare(panel, target, labels, size=0.5, axis="effect")


class _SharedBias(HierarchicalRidge):
    def __init__(self) -> None:
        super().__init__(scale=RootInverseGamma(3.0, 3 * _BETWEEN_ITEMS**2))
        self._top_prior = (Normal(0.0, HalfCauchy(_SHARED)),)


def prices_drift(panel: Panel, price: str) -> bool:
    """Whether they move in nearly every period, so that no regular price can be told from them."""
    steps = np.abs(np.diff(log_prices(panel, price)))
    return bool((steps < _SAME_PRICE).sum() < _STEADY * np.isfinite(steps).sum())


def bias_terms(
    panel: Panel, price: str, tests: Any, deals: bool, regular: str | None, pooling: Pooling
) -> dict[str, Term]:
    """A bias of all moves of price, and a further one for each kind that the tests can judge.

    A model with `deals` has an elasticity for each kind, and the prior on their gap then decides
    how far a test of one kind corrects the other.
    """
    tested, panel = Tested.of(tests, panel), panel.to("cpu", torch.float64)
    paid = filled_log_prices(panel, price)
    logs = paid - torch.from_numpy(tested.regular + tested.deal)
    if regular is None:
        usual = regular_in_hindsight(logs, panel)
    else:
        usual = filled_log_prices(panel, regular).fmax(paid) - torch.from_numpy(tested.regular)
    moves = {"regular": usual.numpy(), "deal": (logs - usual).numpy()}
    terms = dict[str, Term]()
    if deals:
        moves = {kind: each for kind, each in moves.items() if getattr(tested, kind).any()}
    elif len(panel.groups) > 1 and pooling != "none":
        whole = logs.numpy() - masked_mean(logs.numpy(), panel.present)[:, None]
        for kind, each in moves.items():
            each = each - masked_mean(each, panel.present)[:, None]
            moves[kind] = pd.DataFrame(each).groupby(panel.series_item).transform("mean").to_numpy()
        moves["local"] = whole - sum(moves.values())
        terms["price_test_error"] = ChangeError(tests, moves["local"])
    return {"price_bias": PriceBias(moves | {"all": logs.numpy()}, pooling)} | terms


def _log_changes(result: ExperimentResult, panel: Panel) -> np.ndarray:
    """`[series]`, with zero for those that were not tested."""
    if result.columns["price"] is None:
        raise DataError("A result in price_tests must be measured with price=.")
    groups = encode(pd.Series(result.treated, dtype=object), panel.groups)
    items = encode(pd.Series(result.items or [None], dtype=object), panel.items)
    changes = np.log1p(np.array(result.price_changes, float))
    known = (items >= 0) & np.isfinite(changes) if result.items else np.isfinite(changes)
    if (groups < 0).all() or len(set(range(len(panel.groups))) - set(groups)) == 0:
        raise DataError(
            f"A price test needs its treated stores, {listing(result.treated)}, and others in the "
            "data."
        )
    if not known.any():
        raise DataError(
            "A price test has no product whose price clearly changed and that is in the data."
        )
    by_item = np.zeros(len(panel.items))
    by_item[items[known].clip(0)] = changes[known]
    return by_item[panel.series_item] * np.isin(panel.series_group, groups)
