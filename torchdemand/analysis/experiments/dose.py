"""The change of spend or price that would give a test its detectable lift, and what that costs."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import scipy.optimize

from torchdemand.analysis.draws import Draws, Fitted, price_column
from torchdemand.analysis.media.channels import paid_channels
from torchdemand.analysis.media.window import Assumptions, Window
from torchdemand.analysis.price.costs import positions, unit_costs
from torchdemand.analysis.price.steady_state import SteadyStateDemand
from torchdemand.data.labels import Label
from torchdemand.errors import one_of

_DRAWS = 200
_SPEND_LIMITS, _PRICE_LIMITS = {"raise": 4.0, "cut": -1.0}, {"raise": 0.5, "cut": -0.5}
#: A test's row of the table, for a change as a share. It has a `lift`.
Outcome = Callable[[float], dict[str, float]]


def doses(
    fit: Fitted,
    treated: list[Label],
    share: float,
    periods: int,
    log_lift: float,
    channel: str | None,
    items: list[Label] | None,
    costs: Any,
) -> pd.DataFrame:
    """`ExperimentDesign.changes`. A fit without groups stands for each, at the treated `share`."""
    panel, is_price = fit.panel, channel is None and price_column(fit.model) is not None
    inside = np.ones(panel.shape[0], bool)
    if len(panel.groups) > 1:
        groups = positions("The design", treated, panel.groups, "in the fit")
        inside, share = np.isin(panel.series_group, groups), 1.0
    if items is not None:
        tested = inside & np.isin(
            panel.series_item, positions("items", items, panel.items, "in the fit")
        )
    else:
        tested = inside
    if is_price:
        outcome, limits = price_outcome(fit, tested, periods * share, costs), _PRICE_LIMITS
    else:
        outcome, limits = _spend_outcome(fit, tested, periods, share, channel), _SPEND_LIMITS
    rows = []
    for limit in limits.values():

        def short(change: float) -> float:
            return log_lift - abs(np.log1p(max(outcome(change)["lift"], -0.999)))

        change = scipy.optimize.brentq(short, 0, limit, xtol=1e-3) if short(limit) < 0 else None
        blank = dict.fromkeys(["change", *outcome(0.0)], np.nan)
        rows.append(blank if change is None else {"change": change} | outcome(change))
    return pd.DataFrame(rows, pd.Index(list(limits), name="test"))


def price_outcome(fit: Fitted, tested: np.ndarray, periods: float, costs: Any) -> Outcome:
    """The cost is what the whole shelf forgoes, of profit or else of revenue."""
    demand = SteadyStateDemand(fit, regular=True)
    today, moved = demand.today, tested[demand.series]
    cost = 0.0 if costs is None else unit_costs(costs, fit.panel, demand.series)
    usual = today.units.mean(0)

    def outcome(change: float) -> dict[str, float]:
        prices = demand.now * (1 + change * moved)
        units = today.units_at(prices).mean(0)
        forgone = usual @ (demand.now - cost) - units @ (prices - cost)
        return {"lift": units @ moved / (usual @ moved) - 1, "cost": periods * forgone}

    return outcome


def _spend_outcome(
    fit: Fitted, tested: np.ndarray, periods: int, share: float, channel: str | None
) -> Outcome:
    """The cost is the further spend, less the target or revenue that it brings, then or later."""
    channels = list(paid_channels(fit))
    if channel is None and len(channels) > 1:
        raise ValueError(f"Name the channel to test, as in channel={channels[0]!r}.")
    name = one_of("channel", channel or channels[0], channels)
    window = Window(fit, periods, Assumptions(), by_group=len(fit.panel.groups) > 1)
    moved = (window.keys["channel"] == name).to_numpy(copy=True)
    if "group" in window.keys:
        groups = [fit.panel.groups[at] for at in fit.panel.series_group[tested]]
        moved &= window.keys["group"].isin(groups).to_numpy()
    if not window.usual[moved].any():
        raise ValueError(
            f"Channel {name!r} is national, or had no spend in the treated groups in the last "
            "year, so a change of it cannot be sized."
        )
    counted, draws = tested[window.series] & window.inside, Draws.of(fit).first(_DRAWS)

    def expected(change: float) -> np.ndarray:
        rows = window.expected(window.usual * (1 + change * moved))
        return draws.map(lambda _: rows(), window.cells).mean(0)

    usual, value = expected(0.0), window.measures[:, 1].cpu().numpy()

    def outcome(change: float) -> dict[str, float]:
        gained, spent = expected(change) - usual, change * window.usual[moved].sum()
        return {
            "lift": gained @ counted / (usual @ counted),
            "spend_change": share * spent,
            "cost": share * (spent - gained @ value),
        }

    return outcome
