"""What a test in some regions or stores did to their sales."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import scipy.special

from torchdemand.analysis.display import number
from torchdemand.analysis.draws import LEVEL, tails
from torchdemand.analysis.experiments.changes import Change
from torchdemand.analysis.experiments.counterfactual import Effect
from torchdemand.analysis.experiments.sales import LEAST_HISTORY, Comparison, Sales
from torchdemand.data.experiments import ExperimentResult
from torchdemand.data.frames import accepts_column_numbers
from torchdemand.data.labels import Label
from torchdemand.data.panel import Panel
from torchdemand.data.scaling import masked_mean
from torchdemand.errors import DataError, check_count, listing, warn

OTHERS, ALL = "(others)", "(all)"
_COLUMNS = ["mean", "lower", "upper"]
_DISTURBED = 1e-3  # the chance that any sound control is taken for a disturbed one
_MATTERS = 0.3  # standard errors of the result, by which disturbed controls earn a warning
_ELASTICITIES = -6.0, 0.0  # the range in which one is trusted to explain sales by prices


@accepts_column_numbers("target", "price")
def measure_experiment(
    panel: Panel,
    target: str,
    treated: Iterable[Label] | Label,
    start: Any,
    end: Any,
    level: float = LEVEL,
    spend: str | None = None,
    price: str | None = None,
    items: Iterable[Label] | Label | None = None,
    *,
    controls: Iterable[Label] | None = None,
    after: int = 0,
) -> ExperimentResult:
    """The lift in the treated regions or stores, against a counterfactual from the others.

    It warns of a poor fit before the test, a change that did not take place, a control that was
    disturbed, and an effect that outlasts the measured periods.

    Args:
        panel: the test and its history, with the regions or stores as its groups.
        target: the column of sales.
        treated: the groups in which something was changed.
        start: the test's first period.
        end: its last period.
        level: the probability that each central interval holds, between 0 and 1.
        spend: the tested channel's column of spend, for a row of `roi`. The change is read from it.
        price: the column of prices, for a row of `elasticity`. The target is then units.
        items: the products that were tested. By default those whose price changed, or else all.
        controls: the groups to compare with; by default all that were not treated.
        after: further periods to count after the end, for an effect that carries over.
    """
    tails(level)
    if spend is not None and price is not None:
        raise ValueError("Give spend or price. One test cannot tell their effects apart.")
    test = _Test(Sales(panel, target), treated, controls, (start, end), after, level)
    chosen = test.sales.items(items)
    if price is not None and items is None:
        chosen = test.repriced(price)
    change = test.change(chosen, spend, price)
    main = test.sound_comparison(test.sales.of(chosen))
    rows, spent, repriced = test.lift_and_total(main.effect), np.nan, []
    if spend is not None:
        if change is not None and change.took_place:
            spent = change.mean * test.size[change.treated].sum() * (test.end - test.start + 1)
        rows["roi"] = _ordered(rows["total"] / spent)
    if price is not None:
        rows["elasticity"], change_of_all = test.elasticity(main, chosen, price)
        repriced = [float(np.expm1(change_of_all))]
    test.check_fit(main)
    test.check_carry_over(main, chosen)
    table = pd.DataFrame.from_dict(rows, "index", columns=_COLUMNS).rename_axis("effect")
    is_some = len(chosen) < len(panel.items) or (price is not None and panel.item is not None)
    shelf = test.shelf(chosen, price) if is_some else pd.DataFrame(index=pd.Index([], name="item"))
    if is_some and price is not None:
        repriced = (
            shelf.reindex(columns=["price_change"])["price_change"].iloc[: len(chosen)].tolist()
        )
    for note in test.notes:
        warn(note)
    start, end, last = panel.timeline.labels[[test.start, test.end, test.last]].tolist()
    return ExperimentResult(
        table,
        _verdict(table, target, level),
        test.paths(main),
        shelf,
        test.notes,
        test.labels(main.treated),
        test.labels(main.controls),
        [panel.items[at] for at in chosen] if is_some else [],
        repriced,
        start,
        end,
        last,
        level,
        float(main.effect.expected.sum() * test.log_errors(main.effect)[-1]),
        float(spent),
        {"target": target, "group": panel.group, "spend": spend, "price": price},
    )


class _Test:
    """The arms and periods of one test, as positions, and the `notes` on it so far."""

    def __init__(
        self, sales: Sales, treated: Any, controls: Any, span: Any, after: int, level: float
    ) -> None:
        self.sales, self.panel, self.level, self.notes = sales, sales.panel, level, list[str]()
        self.treated = sales.units("treated", treated)
        self.controls = np.setdiff1d(np.arange(len(self.panel.groups)), self.treated)
        if controls is not None:
            self.controls = sales.units("controls", controls)
        if len(both := np.intersect1d(self.treated, self.controls)):
            raise DataError(f"{listing(self.labels(both))} cannot be both treated and a control.")
        if not (len(self.treated) and len(self.controls)):
            raise DataError("A test needs at least one treated group, and one that is not.")
        timeline = self.panel.timeline
        self.start, self.end = timeline.locate(pd.Series(span, ["start", "end"], name="the test"))
        self.last = self.end + check_count("after", after, 0)
        if self.start > self.end:
            raise DataError(f"The test's start, {span[0]}, is after its end, {span[1]}.")
        if self.start < LEAST_HISTORY or self.last >= timeline.length:
            raise DataError(
                f"The test runs from {timeline.label(self.start)} to {timeline.label(self.last)}, "
                f"and the data from {timeline.label(0)} to {timeline.label(timeline.length - 1)}. "
                f"They must hold all of it, and at least {LEAST_HISTORY} periods before."
            )
        before = sales.of(sales.every_item)[:, : self.start]
        self.size = masked_mean(before, ~np.isnan(before)).clip(1e-12)

    def labels(self, units: np.ndarray) -> list[Label]:
        return [self.panel.groups[at] for at in units]

    def compared(self, sales: np.ndarray, settings: Any = None, span: Any = None) -> Comparison:
        arms = self.treated, self.controls
        return Comparison(self.panel, sales, arms, span or (self.start, self.last), settings)

    def price_change(self, logs: np.ndarray, items: np.ndarray) -> Change:
        index, arms = self.sales.mean_of(logs, items), (self.treated, self.controls)
        return Change(index, self.size, arms, (self.start, self.end))

    def repriced(self, price: str) -> np.ndarray:
        """The items whose price clearly changed in the treated stores, or else all."""
        logs, every = self.sales.log_prices(price), self.sales.every_item
        changes = [self.price_change(logs, item) for item in every[:, None]]
        limit = -scipy.special.ndtri(0.025 / len(every))
        sizes = np.array(
            [abs(x.mean) if x.took_place and x.clarity > limit else 0 for x in changes]
        )
        clarity = np.nan_to_num([x.clarity for x in changes]).clip(max=3 * limit)
        if not sizes.any():
            return every
        # Among many products, some stand out by chance, but seldom by as much.
        return every[sizes > 0.4 * sizes[(sizes * clarity).argmax()]]

    def change(self, items: np.ndarray, spend: str | None, price: str | None) -> Change | None:
        """What was changed. Controls that changed too are left out from here on."""

        def measured() -> Change:
            if spend is None:
                return self.price_change(self.sales.log_prices(str(price)), items)
            values = self.sales.spend(spend, items) / self.size[:, None]
            arms, span = (self.treated, self.controls), (self.start, self.end)
            return Change(values, self.size, arms, span, is_spend=True)

        if (column := spend or price) is None:
            return None
        if not (change := measured()).took_place:
            self.notes.append(
                f"Column {column!r} did not clearly change in the treated groups, beside the "
                "controls. Check the groups and dates, and that the test took place."
            )
            return change
        if 0 < len(changed := change.changed_controls()) < len(self.controls):
            self.controls = np.setdiff1d(self.controls, changed)
            self.notes.append(
                f"Column {column!r} also changed in the control(s) "
                f"{listing(self.labels(changed))}, which are left out."
            )
            change = measured()
        if len(unchanged := change.unchanged()):
            self.notes.append(
                f"Column {column!r} did not change in the treated {listing(self.labels(unchanged))}"
                ". They still count, so the lift is diluted, but not its ratio to the change."
            )
        return change

    def sound_comparison(self, sales: np.ndarray) -> Comparison:
        """Without controls whose own sales jumped during the test."""
        first = self.compared(sales)
        if len(lost := np.setdiff1d(self.treated, first.treated)):
            self.notes.append(
                f"The treated {listing(self.labels(lost))} lack sales before or in the test, and "
                "are left out."
            )
        if gaps := np.isnan(first.sales[first.treated, first.before :]).sum():
            self.notes.append(
                f"In {gaps} period(s) of the test a treated group has no data, or was closed or "
                "out of stock. The total leaves those out."
            )
        self.treated, self.controls = first.treated, first.controls
        limit = -scipy.special.stdtrit(first.before - 1, _DISTURBED / 2 / len(self.controls))
        placebos = np.abs(first.model.placebos())
        disturbed = np.flatnonzero(placebos > limit * max(np.median(np.r_[placebos, 0]) / 0.67, 1))
        if not len(disturbed):
            return first
        names, self.controls = self.controls[disturbed], np.delete(self.controls, disturbed)
        second = self.compared(sales, first.model.settings)
        moved = abs(second.effect.expected.sum() - first.effect.expected.sum())
        if moved > _MATTERS * second.effect.error[-1] or len(names) > len(self.controls) / 50:
            self.notes.append(
                f"Sales in the control(s) {listing(self.labels(names))} were disturbed during the "
                "test, so they are left out. If the test spilled into them, it may have reached "
                "others too."
            )
        return second

    def log_errors(self, effect: Effect) -> np.ndarray:
        """Of the log of actual over expected sales, up to each period."""
        actual, expected = effect.actual.cumsum().clip(1), effect.expected.cumsum().clip(1e-12)
        variance = (effect.error / expected) ** 2
        if self.sales.is_counts:  # their noise follows the lifted rate
            variance = np.maximum(variance + 1 / actual - 1 / expected.clip(1), variance / 2)
        return np.sqrt(variance)

    def margins(self, effect: Effect) -> np.ndarray:
        """`[3, period]`: what the log of that ratio gains at its mean, lower and upper limits."""
        half = scipy.special.stdtrit(effect.freedom, 0.5 + self.level / 2) * self.log_errors(effect)
        return np.outer([0, -1, 1], half.clip(max=20))

    def running_total(self, effect: Effect) -> np.ndarray:
        return effect.actual.cumsum() - effect.expected.cumsum() * np.exp(-self.margins(effect))

    def lift_and_total(self, effect: Effect) -> dict[str, np.ndarray]:
        actual, expected = effect.actual.sum(), effect.expected.sum()
        if not (expected > 0 and actual >= 0):
            raise DataError(
                f"Column {self.sales.target!r} is not positive in the treated "
                "groups, so it has no lift."
            )
        sold = np.array([actual, actual, actual or 1.0])  # no sale does not prove a rate of zero
        lift = sold / expected * np.exp(self.margins(effect)[:, -1]) - 1
        return {"lift": lift, "total": self.running_total(effect)[:, -1]}

    def elasticity(
        self, plain: Comparison, items: np.ndarray, price: str
    ) -> tuple[np.ndarray, float]:
        """With its limits, and the log price change.

        Stores' other price moves are noise. So sales are first freed of their prices by a guess at
        the elasticity, and the lift that remains corrects that guess.
        """
        logs = self.sales.log_prices(price)
        if not (change := self.price_change(logs, items)).took_place:
            return np.full(3, np.nan), np.nan
        found, guess, span = plain, 0.0, (self.start, self.end)
        for is_last in (False, False, True):
            effect = found.effect
            during = slice(int((found.periods[found.before :] <= self.end).sum()))
            ratio = max(effect.actual[during].sum(), 0.5 * self.sales.is_counts, 1e-12)
            left = np.log(ratio / max(effect.expected[during].sum(), 1e-12))
            value = guess + (left + self.margins(effect)[:, during][:, -1]) / change.mean
            if not is_last:
                guess = float(np.clip(value[0], *_ELASTICITIES))
                freed = self.sales.of(items, np.exp(-guess * np.nan_to_num(logs)))
                found = self.compared(freed, None if found is plain else found.model.settings, span)
        return _ordered(value), change.mean

    def shelf(self, items: np.ndarray, price: str | None) -> pd.DataFrame:
        every, rows = self.sales.every_item, {}
        parts = {self.panel.items[item]: item[None] for item in items}
        if len(items) < len(every):
            parts |= {OTHERS: np.setdiff1d(every, items), ALL: every}
        for name, members in parts.items():
            try:
                found = self.compared(self.sales.of(members))
                row = self.lift_and_total(found.effect)
                change = {}
                if price is not None and name not in (OTHERS, ALL):
                    row["elasticity"], logs = self.elasticity(found, members, price)
                    change = {"price_change": np.expm1(logs)}
            except DataError:  # a product that these stores do not sell
                row, change = {}, {}
            ends = ("", "_lower", "_upper")
            rows[name] = change | {k + e: x[i] for k, x in row.items() for i, e in enumerate(ends)}
        return pd.DataFrame(list(rows.values()), pd.Index(list(rows), object, name="item"))

    def check_fit(self, main: Comparison) -> None:
        if main.effect.fits_poorly:
            self.notes.append(
                "The fit before the test is poor: the treated groups followed the controls far "
                "less closely than the controls follow each other. The interval is wider for it, "
                "but look at the paths before you trust it."
            )

    def check_carry_over(self, main: Comparison, items: np.ndarray) -> None:
        """Look at the next periods, up to half the test's length."""
        last = min(self.last + (self.end - self.start + 2) // 2, self.panel.shape[1] - 1)
        if last == self.last:
            return
        longer = self.compared(self.sales.of(items), main.model.settings, (self.start, last))
        later = longer.periods[longer.before :] > self.last
        effect = longer.model.effect(longer.sales[longer.treated], later)
        if abs(gap := (effect.actual - effect.expected).sum()) > 3 * effect.error[-1] > 0:
            self.notes.append(
                f"Sales were still {'up' if gap > 0 else 'down'} by {number(abs(gap))} in the next "
                f"{last - self.last} period(s). To count that carry-over, give "
                f"after={last - self.end}."
            )

    def paths(self, main: Comparison) -> pd.DataFrame:
        effect, early = main.effect, main.sales[main.treated, : main.before]
        history = np.where(np.isnan(early).all(0), np.nan, np.nansum(early, 0))
        fitted = main.model.fitted(main.sales[main.treated])
        running = np.pad(
            self.running_total(effect),
            ((0, 0), (main.before, 0)),
            "constant",
            constant_values=np.nan,
        )
        columns = {
            "actual": np.r_[history, effect.actual],
            "counterfactual": np.r_[fitted, effect.expected],
        }
        columns |= dict(zip(["total", "lower", "upper"], running, strict=True))
        times = self.panel.timeline.labels[main.periods].rename("period")
        return pd.DataFrame(columns, times)


def _ordered(row: np.ndarray) -> np.ndarray:
    return np.r_[row[0], np.sort(row[1:])]


def _verdict(table: pd.DataFrame, target: str, level: float) -> str:
    (lift, lower, upper), total = table.loc["lift"], table.loc["total", "mean"]
    limits = f"{level:.0%} interval {lower:+.1%} to {upper:+.1%}"
    if lower > 0 or upper < 0:
        said = (
            f"The test {'raised' if lift > 0 else 'lowered'} {target} by {abs(lift):.1%} ({limits})"
        )
        said += f", or {number(abs(total))} in all"
    else:
        said = f"The test cannot tell whether {target} changed: the lift is {lift:+.1%} ({limits})"
    for row, words in {"roi": "an ROI", "elasticity": "an elasticity"}.items():
        if row in table.index and table.loc[row].notna().all():
            mean, lower, upper = map(number, table.loc[row])
            said += f", which is {words} of {mean} ({lower} to {upper})"
    return f"{said}."
