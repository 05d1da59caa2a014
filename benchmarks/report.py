"""A report in a real browser: its size, how fast a slider answers, and how near it is to `predict`.

    python benchmarks/report.py FIT_FOLDER REPORT

The report is that of a saved demand system or marketing mix. It needs Chromium.
"""

import argparse
import shutil
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from harness import ROOT, machine
from playwright.sync_api import sync_playwright

sys.path.insert(0, str(ROOT))

import torchdemand as td
from tests.report.reader import Reader

# From the event to the new figures' layout, in milliseconds.
TIMED_MOVE = """(input, share) => {
    const began = performance.now();
    input.value = +input.min + share * (input.max - input.min);
    input.dispatchEvent(new Event("input"));
    document.body.getBoundingClientRect();
    return performance.now() - began;
}"""


def both_totals(fit: td.Fit, reader: Reader) -> tuple[float, float]:
    """The page's total of the target, and that of `predict` on the rows that the page gives."""
    rows = reader.download("Download rows for predict")
    means = fit.predict(rows)["mean"]
    if isinstance(fit.model, td.DemandSystem):
        means = means[rows[fit.panel.time] == rows[fit.panel.time].max()]
    return reader.figures()["scenario"].iloc[0], means.sum()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("fit", type=Path)
    parser.add_argument("report", type=Path)
    args = parser.parse_args()
    warnings.simplefilter("ignore", td.DataWarning)
    print(machine(), f"\n{args.report.stat().st_size / 1e6:.1f} MB")
    fit, rng = td.load(args.fit), np.random.default_rng(0)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        began = time.perf_counter()
        reader = Reader(browser, args.report.resolve())
        print(f"It opens in {time.perf_counter() - began:.1f} s.")
        reader.chart("Actual and fitted")
        times, unmoved = [], 0
        for slider in reader.sliders:
            before = reader.figures()
            times.append(slider.evaluate(TIMED_MOVE, rng.uniform()))
            unmoved += before.equals(reader.figures())
        print(
            f"{len(times)} sliders answer in {np.median(times):.0f} ms, and {max(times):.0f} at "
            f"most. {unmoved} left the figures as they were."
        )
        shown, predicted = both_totals(fit, reader)
        print(f"With all moved, the page has {shown:,.0f} and predict {predicted:,.1f}.")
        print(f"Requests, errors and messages: {len(reader.events)}")


if __name__ == "__main__":
    main()
