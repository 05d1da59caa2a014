"""The report's part on a measured experiment."""

import os
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from torchdemand.core.component import arguments_of
from torchdemand.data.experiments import ExperimentResult, results_in
from torchdemand.errors import listing
from torchdemand.report.charts.description import Chart, Mark
from torchdemand.report.charts.drawing import draw
from torchdemand.report.packing import json_value
from torchdemand.report.style import BLUE, GREY, ORANGE

_SHOWN_BEFORE = 4  # times the test's length


class ExperimentSection:
    """It has what the page reads of a `Section`."""

    converged, panel, record = None, None, None

    def __init__(self, result: ExperimentResult) -> None:
        start, end = (json_value(each) for each in (result.start, result.end))
        tested = result.columns["spend"] or result.columns["price"]
        self.title = f"The test{f' of {tested}' if tested else ''} from {start}"
        self.about = (
            f"From {start} to {end} in {listing(result.treated, 12)}, against "
            f"{len(result.controls)} control(s). Sales count until "
            f"{json_value(result.measured_until)}. Intervals are {result.level:.0%}."
        )
        self.advice, self.notes = [result.verdict], result.notes
        self.findings = list[str]()
        tables = {"effect": result.table, "shelf": result.shelf, "paths": result.paths}
        self.tables = {name: table for name, table in tables.items() if len(table)}
        self.charts = _charts(result)
        self.changes, self.scenarios, self.categories = list[str](), list[Any](), dict[Any, Any]()


def sections_of(model: Any) -> list[ExperimentSection]:
    """One for each measured test that the model was given."""
    given = arguments_of(model)
    tests = (results_in(given.get(name)) for name in ("lift_tests", "price_tests"))
    return [ExperimentSection(result) for each in tests for result in each]


def plot_experiment(result: ExperimentResult) -> Figure:
    """The treated and counterfactual paths, and the running total of their gap.

    Args:
        result: from `td.measure_experiment`.
    """
    figure = draw(_charts(result), result.level, "above", columns=1, width=9, height=3)
    for axes in figure.axes:
        axes.tick_params("x", labelsize="small")
    return figure


def write_experiment(result: ExperimentResult, path: str | os.PathLike[str]) -> None:
    """Write one offline HTML page with the verdict, both charts and the tables.

    Args:
        result: from `td.measure_experiment`.
        path: the file, which is replaced if it exists.
    """
    from torchdemand.report.page import write_page  # which imports this module

    write_page(Path(path), {"": ExperimentSection(result)})


def _charts(result: ExperimentResult) -> list[Chart]:
    paths, target = result.paths.rename_axis("x").reset_index(), str(result.columns["target"])
    during = paths[paths["total"].notna()]
    shown = paths.tail((_SHOWN_BEFORE + 1) * max(len(during), 6))
    lines = [
        shown[["x"]].assign(mean=shown[column], split=name, colour=colour)
        for column, name, colour in (
            ("actual", "treated", BLUE),
            ("counterfactual", "counterfactual", ORANGE),
        )
    ]
    marks = [Mark("start", result.start, None, GREY), Mark("end", result.end, None, GREY)]
    running = during[["x", "lower", "upper"]].assign(mean=during["total"], split="running total")
    return [
        Chart("lines", "Treated and counterfactual", pd.concat(lines), target, marks=marks),
        Chart("lines", "Running total of the lift", running, target, reference=0),
    ]
