"""Which regions or stores to treat in a test, and what that test can detect."""

import secrets
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import scipy.optimize
import scipy.special

from torchdemand.analysis.display import card
from torchdemand.analysis.draws import LEVEL, Fitted, tails
from torchdemand.analysis.experiments.dose import doses
from torchdemand.analysis.experiments.sales import LEAST_HISTORY, Comparison, Sales
from torchdemand.analysis.experiments.selection import Selection
from torchdemand.analysis.price.costs import Costs
from torchdemand.data.frames import accepts_column_numbers
from torchdemand.data.labels import Label
from torchdemand.data.panel import Panel
from torchdemand.errors import DataError, check_count, listing, warn

_REHEARSALS = 6  # earlier windows, in which a design's error is measured
_LENGTHS = 0.5, 1.0, 1.5, 2.0  # in the table of power, as multiples of the test's
_COUNTS = 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128


@dataclass(frozen=True, eq=False, repr=False)
class ExperimentDesign:
    """What `design_experiment` chose.

    Attributes:
        treated: the regions or stores to treat.
        controls: those to compare with, which leaves out the treated ones' neighbours.
        periods: how long the test runs.
        detectable_lift: the least rise, as a share, that it finds with the wanted power.
        standard_error: of the lift that it will measure.
        share: the treated groups' share of sales.
        power: by the number `treated` and the `periods`: the `detectable_lift`, and the `power`
            against the lift that you gave, or else against this design's detectable one.
        changes: with a fit, a row to "raise" and one to "cut" spend or price. Each has the `change`
            that is needed, as a share, its `lift`, any `spend_change`, and the test's `cost`. A row
            is blank if no sensible change is enough.
        seed: gives this design again.
    """

    treated: list[Label]
    controls: list[Label]
    periods: int
    detectable_lift: float
    standard_error: float
    share: float
    power: pd.DataFrame
    changes: pd.DataFrame = field(default_factory=pd.DataFrame)
    seed: int = 0

    def __repr__(self) -> str:
        tables = (x.to_string(float_format="{:,.3f}".format) for x in self._tables().values())
        return "\n\n".join([self._sentence(), *tables])

    def _repr_html_(self) -> str:
        return card("Design of an experiment", [self._sentence()], self._tables())

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = {"power": self.power.unstack("periods"), "changes": self.changes}
        return {name: table for name, table in tables.items() if len(table)}

    def _sentence(self) -> str:
        return (
            f"Treat {listing(self.treated, 20)}, with {self.share:.1%} of sales, for "
            f"{self.periods} period(s). That can detect a lift of {self.detectable_lift:.1%}. "
            f"The seed is {self.seed}."
        )


@accepts_column_numbers("target")
def design_experiment(
    panel: Panel,
    target: str,
    periods: int,
    treated: int | None = None,
    *,
    lift: float | None = None,
    power: float = 0.8,
    level: float = LEVEL,
    must_treat: Iterable[Label] | None = None,
    never_treat: Iterable[Label] | None = None,
    neighbours: Mapping[Label, Any] | Iterable[tuple[Label, Label]] | None = None,
    max_share: float | None = None,
    items: Iterable[Label] | Label | None = None,
    fit: Fitted | None = None,
    channel: str | None = None,
    costs: Costs | None = None,
    seed: int | None = None,
) -> ExperimentDesign:
    """Choose the regions or stores to treat in a test that follows the data.

    It draws at random among the designs whose error is near the least. Its power comes from
    rehearsing `measure_experiment` on earlier windows.

    Args:
        panel: the history, with the regions or stores as its groups.
        target: the column of sales.
        periods: how long the test runs.
        treated: how many groups to treat. None takes the fewest that can detect `lift`.
        lift: the effect that matters, as a share, such as 0.05 or -0.1.
        power: the wanted chance that the test's interval excludes zero.
        level: the probability of that interval.
        must_treat: groups that must be treated.
        never_treat: groups that must not be. They may still be controls.
        neighbours: pairs of groups, or each group's list, between which an effect would spill. No
            two are both treated, and a treated group's neighbours are not controls.
        max_share: the most of all sales that the treated groups may have, such as 0.2.
        items: the products to test; by default all.
        fit: a model of these sales, for the change of spend or price that is needed, and its cost.
        channel: with a marketing mix, the channel to test. Otherwise the `items`' prices are.
        costs: the products' costs per unit, so that a price test's cost is profit, not revenue.
        seed: for the draw. None takes a new one, which the design keeps.
    """
    tails(level)
    if treated is None and lift is None:
        raise ValueError("Give treated=, the number of groups, or lift=, the effect to detect.")
    if lift is not None and not (lift > -1 and lift != 0 and np.isfinite(lift)):
        raise ValueError(f"lift must be a share above -1 and not zero, such as 0.05, not {lift}.")
    if not 1 - level < power < 1:
        raise ValueError(f"power must lie between {1 - level:g} and 1, not {power}.")
    if fit is None and (channel is not None or costs is not None):
        raise ValueError("channel and costs need fit=, a model of these sales.")
    seed = secrets.randbelow(10**6) if seed is None else check_count("seed", seed, 0)
    sales = Sales(panel, target)
    chosen = sales.items(items)
    rehearsal = Rehearsal(panel, sales.of(chosen), check_count("periods", periods), level)
    selection = Selection(sales, rehearsal.whole, must_treat, never_treat, neighbours, max_share)
    arms, errors = dict[int, Any](), dict[int, np.ndarray]()

    def detectable(count: int, length: int = periods) -> float:
        if count not in arms:
            arms[count] = selection.drawn(count, np.random.default_rng([seed, count]))
            errors[count] = rehearsal.errors(arms[count]) if arms[count] else np.zeros((0, 0))
        return rehearsal.detectable(errors[count][:, length - 1], power) if arms[count] else np.inf

    counts = [x for x in _COUNTS if len(selection.required) <= x <= len(panel.groups) // 2]
    counts = sorted({*counts, max(len(selection.required), 1)})
    count = (
        treated if treated is not None else _fewest(detectable, counts, abs(np.log1p(lift or 0)))
    )
    if detectable(check_count("treated", count)) == np.inf:
        raise DataError(selection.why_not(count))
    wanted = detectable(count) if lift is None else abs(np.log1p(lift))
    if detectable(count) > wanted:
        warn(
            f"This test detects a lift of {lift:.1%} with a power of only "
            f"{rehearsal.power(errors[count][:, periods - 1], wanted):.0%}. Run it for longer, or "
            "make a larger change."
        )
    rows = {
        (each, length): {
            "detectable_lift": np.expm1(detectable(each, length)),
            "power": rehearsal.power(errors[each][:, length - 1], wanted),
        }
        for each in sorted({count, *sorted(counts, key=lambda x: abs(np.log(x / count)))[:5]})
        for length in rehearsal.lengths
        if detectable(each) < np.inf
    }
    table = pd.DataFrame.from_dict(rows, "index").rename_axis(["treated", "periods"])
    groups, controls = ([panel.groups[at] for at in arm] for arm in arms[count])
    share, changes = float(selection.share[arms[count][0]].sum()), pd.DataFrame()
    if fit is not None:
        tested = [panel.items[at] for at in chosen] if items is not None else None
        changes = doses(fit, groups, share, periods, detectable(count), channel, tested, costs)
    error = float(np.exp(np.log(errors[count][:, periods - 1]).mean()))
    least = float(np.expm1(detectable(count)))
    return ExperimentDesign(groups, controls, periods, least, error, share, table, changes, seed)


class Rehearsal:
    """Measures a design in earlier windows, when nothing was done. Lifts are in logs."""

    def __init__(self, panel: Panel, sales: np.ndarray, periods: int, level: float) -> None:
        self.panel, self.sales, self.level = panel, sales, level
        count = int(np.flatnonzero(~np.isnan(sales).all(0)).max(initial=0)) + 1
        room = count - max(count // 3, LEAST_HISTORY)
        if periods > room:
            raise DataError(
                f"A test of {periods} period(s) cannot be rehearsed on {count} of history. Give "
                "at least half as many again, or shorten the test."
            )
        lengths = (max(round(periods * each), 1) for each in _LENGTHS)
        self.lengths = sorted({x for x in lengths if x <= max(room // 2, periods)})
        latest = count - self.lengths[-1]
        earliest = min(max(2 * count // 3, count - round(panel.timeline.periods_per_year)), latest)
        self._starts = np.unique(np.linspace(earliest, latest, _REHEARSALS).round().astype(int))
        nobody, everyone = np.zeros(0, int), np.arange(len(sales))
        #: All groups that still sell, as controls.
        span = max(count - 2, LEAST_HISTORY), count - 1
        self.whole = Comparison(panel, sales, (nobody, everyone), span)
        self._freedom = 1 / (1 / self.whole.before + 1 / 100)

    def errors(self, arms: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        """`[window, length]`: the standard errors of the lift."""
        found, length = [], self.lengths[-1]
        for start in self._starts:
            try:
                span, settings = (start, start + length - 1), self.whole.model.settings
                test = Comparison(self.panel, self.sales, arms, span, settings)
            except DataError:  # a window in which the groups were closed
                continue
            expected = test.effect.expected.cumsum()
            known = np.flatnonzero(expected > 0)
            at = test.periods[test.before :][known] - start
            found.append(
                np.interp(np.arange(length), at, test.effect.error[known] / expected[known])
            )
        if not found:
            raise DataError("The groups to treat have too few sales to rehearse a test.")
        return np.array(found).clip(1e-9)

    def power(self, errors: np.ndarray, lift: float) -> float:
        limit = scipy.special.stdtrit(self._freedom, 0.5 + self.level / 2)
        chances = (scipy.special.ndtr(side * lift / errors - limit) for side in (1, -1))
        return float(np.mean(sum(chances)))

    def detectable(self, errors: np.ndarray, power: float) -> float:
        return float(
            scipy.optimize.brentq(lambda x: self.power(errors, x) - power, 0, 50 * errors.max())
        )


def _fewest(detectable: Any, counts: list[int], lift: float) -> int:
    """The least count that detects the lift, or else the one that comes nearest."""
    for below, count in zip([counts[0] - 1, *counts], counts, strict=False):
        if detectable(count) <= lift:
            between = np.unique(np.linspace(below + 1, count, 4).round().astype(int)).tolist()
            return next(each for each in between if detectable(each) <= lift)
    return min(counts, key=detectable)
