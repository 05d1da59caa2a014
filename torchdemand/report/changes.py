"""What has changed since the last fit, and whether by more than its uncertainty."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from torchdemand.analysis.checks.review import check_fit
from torchdemand.analysis.display import number
from torchdemand.analysis.draws import Fitted
from torchdemand.analysis.price.demand import is_own_price
from torchdemand.errors import DataError
from torchdemand.report.cautions import collecting
from torchdemand.report.charts.description import Chart, by_role
from torchdemand.report.overview import main_lift, main_tables
from torchdemand.report.packing import Json, json_value
from torchdemand.report.phrases import Tables, names

_KEYS = ["estimate", "subject"]
_AMOUNTS = ["mean", "lower", "upper"]
_MOST_SENTENCES, _MOST_DRAWN = 5, 15
_RECORDS_IN_PAGE = re.compile(
    '<script type="application/json" id="records">(.*?)</script>', re.DOTALL
)


@dataclass(frozen=True)
class Record:
    """What a report keeps, so that a later one can be compared with it."""

    data: str  # from `data_of`
    answers: pd.DataFrame  # by `estimate` and `subject`, the mean, lower and upper
    concerns: list[str]  # the checks that did not pass
    advice: list[str] = field(default_factory=list)  # the recommendations, in sentences

    @classmethod
    def of(cls, fit: Fitted, tables: Tables | None = None) -> "Record":
        if tables is None:
            with collecting([]):  # drop the warnings, which belong in that fit's own report
                tables = main_tables(fit, main_lift(fit)) | {"checks": check_fit(fit)}
        concerns = tables["checks"].query("status != 'pass'")["check"].str.replace("_", " ")
        rows = [row for each in _main_estimates(fit, tables) for row in each.to_numpy().tolist()]
        return cls(data_of(fit), _estimate_table(rows), list(dict.fromkeys(concerns)))

    def packed(self) -> Json:
        rows = [[json_value(cell) for cell in row] for row in self.answers.to_numpy()]
        return vars(self) | {"answers": rows}


def read_records(path: Path) -> dict[str, Record]:
    """The records in an earlier report, by the label of each of its fits."""
    found = _RECORDS_IN_PAGE.search(path.read_text("utf-8", errors="replace"))
    try:
        return {
            label: Record(**each | {"answers": _estimate_table(each["answers"])})
            for label, each in json.loads(found[1] if found else "").items()
        }
    except (ValueError, TypeError, KeyError, AttributeError):
        raise DataError(
            f"{path} is not a report that holds its estimates. Give the earlier fit's folder."
        ) from None


def data_of(fit: Fitted) -> str:
    """The extent of the training data, in words."""
    series, periods = fit.panel.shape
    first, last = (fit.panel.timeline.label(each) for each in (0, periods - 1))
    return f"{series:,} series, from {first} to {last}"


def _estimate_table(rows: list) -> pd.DataFrame:
    table = pd.DataFrame(rows, columns=[*_KEYS, *_AMOUNTS])
    return table.astype(dict.fromkeys(_AMOUNTS, float)).drop_duplicates(_KEYS)


def _main_estimates(fit: Fitted, tables: Tables) -> Iterator[pd.DataFrame]:
    """The estimates that decisions rest on."""
    lift = {"mean": "lift", "lower": "lift_lower", "upper": "lift_upper"}
    sources = {
        "roi": ("ROI", {}),
        "elasticities": ("price elasticity", {}),
        "regular_price_elasticities": ("lasting price elasticity", {}),
        "price_regimes": ("elasticity by regime", {}),
        "lift": ("promotion lift", lift),
        "lift_by_item": ("promotion lift", lift),
        "effects": ("later effect", {}),
    }
    for name, (estimate, columns) in sources.items():
        if name not in tables:
            continue
        table = by_role(fit, tables[name], **columns)
        if name == "elasticities":
            table = table[is_own_price(table)]
        if name == "effects":
            table = table.assign(lag="lag " + table["lag"].astype(str))
        keys = table.filter(["group", "item", "channel", "regime", "impulse", "response", "lag"])
        subjects = [", ".join(map(str, filter(pd.notna, row))) for row in keys.to_numpy(object)]
        subjects = [each or "all products" for each in subjects]
        yield table.assign(estimate=estimate, subject=subjects)[[*_KEYS, *_AMOUNTS]]


class Changes:
    """The differences between two fits' estimates, as a table, sentences and a chart.

    A change is "clear" if it exceeds its `margin`, the root sum of squares of the two intervals'
    half-widths. That is the margin for independent estimates. Fits that share their data differ by
    less, so a clear change is seldom due to chance.
    """

    def __init__(self, now: Record, last: Record) -> None:
        self.now, self.last = now, last
        both = now.answers.merge(last.answers, "outer", _KEYS, suffixes=("", "_last"))
        change = both["mean"] - both["mean_last"]
        if change.isna().all():
            raise DataError("The two fits share no estimate, so there is nothing to compare.")
        # Intervals may be skewed, so use the half of each that faces the other estimate.
        rose = change > 0
        own = (both["mean"] - both["lower"]).where(rose, both["upper"] - both["mean"])
        earlier = both["upper_last"].where(rose, both["lower_last"]) - both["mean_last"]
        margin = np.hypot(own, earlier)
        verdicts = {
            "new": both["mean_last"].isna(),
            "gone": both["mean"].isna(),
            "no interval": margin.isna(),
            "clear": change.abs() > margin,
        }
        table = both[_KEYS].assign(
            last=both["mean_last"],
            now=both["mean"],
            change=change,
            margin=margin,
            verdict=np.select(list(verdicts.values()), list(verdicts), "within margin"),
        )
        size = (change.abs() / margin.clip(1e-300)).fillna(0)
        self.table = table.iloc[np.lexsort([-change.abs().fillna(0), -size])].reset_index(drop=True)

    def sentences(self, advice: list[str]) -> list[str]:
        """The changes in words. `advice` is what the new report recommends."""
        now, last = self.now, self.last
        sentences = [self._overall()]
        sentences += [
            f"The {row.estimate} of {row.subject} {'rose' if row.change > 0 else 'fell'} from "
            f"{number(row.last)} to {number(row.now)}, where chance could explain a "
            f"change of up to {number(row.margin)}."
            for row in self._rows_with("clear")[:_MOST_SENTENCES].itertuples()
        ]
        listed = {
            "New in this fit": self._rows_with("new")["subject"].unique(),
            "No longer in the fit": self._rows_with("gone")["subject"].unique(),
            "Checks that now raise a concern": [x for x in now.concerns if x not in last.concerns],
            "Checks that no longer do": [x for x in last.concerns if x not in now.concerns],
        }
        sentences += [f"{what}: {names(labels)}." for what, labels in listed.items() if len(labels)]
        if last.data != now.data:
            sentences.append(f"The last fit had {last.data}.")
        if last.advice and last.advice != advice:
            sentences.append(f"The last report said: “{' '.join(last.advice)}”")
        return sentences

    def chart(self) -> Chart:
        table = self.table.dropna(subset="change")[:_MOST_DRAWN]
        table = table.assign(
            x=table["subject"] + ": " + table["estimate"],
            mean=table["change"],
            lower=table["change"] - table["margin"],
            upper=table["change"] + table["margin"],
        )
        title = "The clearest changes since the last fit"
        return Chart("intervals", title, table, "Change, with its margin", reference=0)

    def _rows_with(self, verdict: str) -> pd.DataFrame:
        return self.table[self.table["verdict"] == verdict]

    def _overall(self) -> str:
        clear = len(self._rows_with("clear"))
        if judged := clear + len(self._rows_with("within margin")):
            moved = f"{clear:,}" if clear else "none"
            return f"Of {judged:,} estimates, {moved} moved by more than the fits' uncertainty."
        largest = self._rows_with("no interval").iloc[0]
        return (
            "Without intervals, a change cannot be told from chance. The largest is in the "
            f"{largest['estimate']} of {largest['subject']}, from {number(largest['last'])} to "
            f"{number(largest['now'])}."
        )
