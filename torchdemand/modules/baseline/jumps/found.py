"""What the jumps that were found do to a model: its steps, its size and the rows that it scores."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from torchdemand.data.dates import one_time
from torchdemand.data.panel import Panel
from torchdemand.data.timeline import Timeline
from torchdemand.errors import Handled, listing, one_of, warn
from torchdemand.modules.baseline.jumps.search import Jump
from torchdemand.modules.likelihoods.base import TargetScale
from torchdemand.modules.term import Data, LinearTerm

COLUMNS = {"kind": str, "series": int, "start": int, "length": int, "shared": bool, "change": float}
ALL_SERIES = "(all)"
# Media do not shrink in a jump, so a period with less noise than this would overrule the others.
_LEAST_SIZE = 0.4
_USUALLY_CLOSED = 0.8
_SHUT_YEARS = 0.075  # a closure that ends the data goes on in forecasts, if it is this long
_LISTED, _WORTH_SAYING = 6, 0.2


def named_periods(jumps: Mapping[Any, str], timeline: Timeline) -> dict[int, str]:
    """The user's kinds of jump, by the period that holds each date."""
    named = {}
    for when, kind in jumps.items():
        one_of(f"kind of jump on {when}", kind, ("step", "outlier", "none"))
        period = int(timeline.containing(one_time(when, "jumps"), "jumps")[0])
        if (kind == "step") <= period < timeline.length:
            named[period] = kind
        else:
            warn(f"{when} in jumps= is not inside the data, so it is left out.")
    return named


class Jumps:
    """The table of `find_jumps`, laid over the periods of any panel."""

    def __init__(self, table: pd.DataFrame, panel: Panel) -> None:
        table = table.astype(COLUMNS)  # a saved table with no rows has lost its types
        self.table, self.timeline, self.series = table, panel.timeline, panel.series
        self.steps = table[table["kind"] == "step"]
        self.left_out, self.closed = np.zeros((2, *panel.shape), bool)
        self.outlying = np.zeros(panel.shape)
        for row in table[table["kind"] != "step"].itertuples():
            cells = row.series, slice(row.start, row.start + row.length)
            self.left_out[cells], self.closed[cells] = True, row.kind == "closure"
            self.outlying[cells] = row.change * row.in_logs
        #: `[series, weekday]`, counted from the first period: days that stay closed in forecasts.
        self.days_off = np.zeros((panel.shape[0], 7), bool)
        if self.timeline.periods_per_year > 365:
            member = np.eye(7)[np.arange(panel.shape[1]) % 7]
            trading = pd.DataFrame(~self.closed.T).rolling(7, 1, True).max().to_numpy(bool).T
            rows = panel.present & trading
            self.days_off = (self.closed & rows) @ member > _USUALLY_CLOSED * (rows @ member)
        lately = max(round(_SHUT_YEARS * self.timeline.periods_per_year), 2)
        self.shut = np.asarray(self.closed[:, -lately:].all(1, keepdims=True))
        self._usual = np.exp(self._log_steps(np.arange(panel.shape[1]))).mean(1, keepdims=True)

    def scored(self, position: np.ndarray) -> np.ndarray:
        return ~(self._at(self.left_out, position, False) | self.is_closed(position))

    def is_closed(self, position: np.ndarray) -> np.ndarray:
        return self._at(self.closed, position, self.days_off[:, position % 7] | self.shut)

    def level(self, position: np.ndarray) -> np.ndarray:
        """`[series, period]`: the steps as a factor, with a mean of one over the data."""
        return np.exp(self._log_steps(position)) / self._usual

    def size(self, position: np.ndarray) -> np.ndarray:
        """What multiplies the baseline and its noise."""
        return self.level(position).clip(_LEAST_SIZE) * np.exp(self._at(self.outlying, position, 0))

    def listed(self) -> pd.DataFrame:
        """The table of `analysis.jumps`, without the days that are closed every week."""
        table, labels = self.table, self.timeline.labels
        days = zip(table["series"], table["start"], table["length"], strict=True)
        weekly = [self.days_off[s, np.arange(a, a + n) % 7].all() for s, a, n in days]
        table = table[~(np.array(weekly, bool) & (table["kind"] == "closure"))]
        table = table.assign(series=table["series"].where(~table["shared"], -1))
        keys = ["start", "length", "kind", "series", "in_logs"]
        table = table.groupby(keys, as_index=False)["change"].mean()
        change = np.where(table["in_logs"], np.expm1(table["change"]), table["change"])
        columns = {
            "start": labels[table["start"]],
            "end": labels[table["start"] + table["length"] - 1],
            "kind": table["kind"],
            "series": [ALL_SERIES if s < 0 else self.series[s] for s in table["series"]],
            "change": np.where(table["kind"] == "closure", -1.0, change),
        }
        return pd.DataFrame(columns)

    def notes(self) -> list[str]:
        """What the fit says of them."""
        table, notes = self.listed(), []
        table["day"] = table["start"].astype(str)
        is_short = table["kind"] == "unfinished"
        for day in table["day"][is_short][:1]:
            where = [x for x in table["series"][is_short] if x != ALL_SERIES]
            whose = f" for {listing(where)}" if where else ""
            notes.append(
                f"The last period, {day}, looks unfinished{whose}, so it is left out. If it is "
                f"complete, pass jumps={{{day!r}: 'none'}}."
            )
        if self.shut.any():
            whose = listing(np.array(self.series, object)[self.shut[:, 0]])
            whose = f" for {whose}" if len(self.series) > 1 else ""
            notes.append(f"The data end in a closure{whose}, and forecasts take it to go on.")
        table = table[~is_short]
        if ((table["kind"] != "outlier") | (table["change"].abs() > _WORTH_SAYING)).any():
            largest = table.loc[table["change"].abs().nlargest(_LISTED).index.sort_values()]
            said = [
                f"{'an' if x.kind == 'outlier' else 'a'} {x.kind}"
                + f" of {x.change:+.0%}" * (x.kind != "closure")
                + f" on {x.day}"
                + f" for {x.series}" * (x.series != ALL_SERIES)
                for x in largest.itertuples()
            ]
            more = f", and {len(table) - _LISTED} more" * (len(table) > _LISTED)
            notes.append(
                Handled(
                    f"The baseline has {', '.join(said)}{more}. Media get no credit for these, and "
                    "forecasts do not repeat them. td.analysis.jumps lists them, and jumps= "
                    "names or forbids them."
                )
            )
        return notes

    def _log_steps(self, position: np.ndarray) -> np.ndarray:
        logs = np.zeros((len(self.series), len(position)))
        for row in self.steps.itertuples():
            logs[row.series] += (
                row.in_logs * row.change * Jump(row.start, row.length).shape(position)
            )
        return logs

    def _at(self, values: np.ndarray, position: np.ndarray, outside: Any) -> np.ndarray:
        inside = position.clip(0, values.shape[1] - 1)
        return np.where(inside == position, values[:, inside], outside)


class Steps(LinearTerm):
    """A coefficient for each series in each shared step, and in its own first, second and so on."""

    capabilities = ("baseline",)
    proportional = True

    def __init__(self, steps: pd.DataFrame) -> None:
        super().__init__(pooling="none")
        self.steps = steps

    def setup(self, panel: Panel, target: TargetScale) -> None:
        steps, self.timeline = self.steps, panel.timeline
        own = (~steps["shared"]).groupby(steps["series"]).cumsum()
        names = [
            " to ".join(dict.fromkeys(map(self.timeline.label, (x.start, x.start + x.length - 1))))
            if x.shared
            else f"own {number}"
            for x, number in zip(steps.itertuples(), own, strict=True)
        ]
        self.slots, labels = pd.factorize(np.array(names, object))
        size = max(1.0, steps["change"].abs().max())
        self.declare(panel, target, list(labels), size=size, axis="step")

    def prepare(self, panel: Panel) -> Data:
        position = panel.timeline.positions_on(self.timeline)
        features = np.zeros((self.slots.max() + 1, *panel.shape))
        for slot, row in zip(self.slots, self.steps.itertuples(), strict=True):
            jump = Jump(row.start, row.length)
            # Centred, so that the intercept stays the mean level.
            centre = jump.shape(np.arange(self.timeline.length)).mean()
            features[slot, row.series] = jump.shape(position) - centre
        return {"features": panel.tensor(features)}
