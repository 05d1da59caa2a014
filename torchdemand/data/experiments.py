"""A measured experiment, as plain tables that a model can keep among its arguments."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from torchdemand.data.labels import Label
from torchdemand.data.panel import Panel


@dataclass(frozen=True, eq=False, repr=False)
class ExperimentResult:
    """What `measure_experiment` found. Pass it in `lift_tests=` or `price_tests=`.

    Attributes:
        table: the `mean`, `lower` and `upper` of the `lift`, as a share, and of its `total`. With
            spend there is a row for `roi`, and with a price one for `elasticity`.
        verdict: that table in a sentence.
        paths: by period, the treated units' `actual` and `counterfactual` sales, and from the start
            the running `total` of their gap, with its `lower` and `upper`.
        shelf: for a test of some products: the `lift` and `total` of each, of the others together,
            and of all. Tested products also have their `price_change` and `elasticity`.
        notes: the warnings that it gave.
        treated: the regions or stores that were tested.
        controls: those that made the counterfactual.
        items: the products that were tested, or none if the test was of all.
        price_changes: of those products, or of the one price, as shares.
        start: the first period of the test.
        end: its last.
        measured_until: the last period whose sales count.
        level: the probability that each interval holds.
        standard_error: of the total.
        spend_change: what was spent in the test beyond the usual, or NaN.
        columns: the names of the `target`, `group`, `spend` and `price` columns.
    """

    table: pd.DataFrame
    verdict: str
    paths: pd.DataFrame
    shelf: pd.DataFrame
    notes: list[str]
    treated: list[Label]
    controls: list[Label]
    items: list[Label]
    price_changes: list[float]
    start: Any
    end: Any
    measured_until: Any
    level: float
    standard_error: float
    spend_change: float
    columns: dict[str, str | None] = field(default_factory=dict)

    def __post_init__(self) -> None:
        """A saved table has its index as its first column."""
        for name in ("table", "paths", "shelf"):
            if not any((table := getattr(self, name)).index.names):
                object.__setattr__(self, name, table.set_index(table.columns[0]))

    def __repr__(self) -> str:
        return f"{self.verdict}\n{self.table.to_string(float_format='{:,.3f}'.format)}"


def results_in(tests: Any) -> list[ExperimentResult]:
    """The measured results in a model's argument, which may hold tables too."""
    listed = tests if isinstance(tests, list | tuple) else [tests]
    return [each for each in listed if isinstance(each, ExperimentResult)]


def span_of(result: ExperimentResult, panel: Panel) -> tuple[int, int, int]:
    """The positions of its start, its end and its last measured period, maybe outside the panel."""
    times = pd.Series([result.start, result.end, result.measured_until], name=panel.time)
    return tuple(panel.timeline.locate(times).tolist())
