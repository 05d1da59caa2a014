"""Time and peak memory of reading a CSV and building its panel, beside pandas' own reader.

python benchmarks/tables.py
"""

import json
import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow
import pyarrow.csv
from harness import machine, markdown_table, run_module


def write(path: Path, rows: int) -> None:
    rng, index = np.random.default_rng(0), np.arange(rows)
    columns = {
        "week": np.datetime64("2020-01-06") + 7 * (index % 250),
        "store": index // 25_000,
        "product": pyarrow.array([f"p{i}" for i in range(100)]).take(index // 250 % 100),
        "units": rng.poisson(50, rows),
        "price": rng.lognormal(1, 0.3, rows).round(2),
        "deal": rng.integers(2, size=rows),
    }
    pyarrow.csv.write_csv(pyarrow.table(columns), path)


def measure(path: str, tool: str) -> dict[str, float]:
    from torchdemand.data import Panel, read_table

    before, times = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, [time.perf_counter()]
    frame = read_table(path) if tool == "ours" else pd.read_csv(path, parse_dates=["week"])
    times.append(time.perf_counter())
    if tool == "ours":
        Panel.from_frame(frame, "week", "store", "product")
    times.append(time.perf_counter())
    added = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1e6
    return {"read": times[1] - times[0], "panel": times[2] - times[1], "added": added}


def main() -> None:
    print(machine())
    rows = []
    for count in (500_000, 5_000_000):
        with tempfile.TemporaryDirectory() as folder:
            write(path := Path(folder, "sales.csv"), count)
            ours, theirs = (
                run_module(Path(sys.executable), "tables", {"path": str(path), "tool": tool})
                for tool in ("ours", "pandas")
            )
        values = [
            ours["read"],
            ours["read"] / theirs["read"],
            ours["panel"],
            ours["peak_rss_gb"],
            ours["added"],
        ]
        rows.append([f"{count:,}", *(f"{value:.2f}" for value in values)])
    print(
        markdown_table(
            ["rows", "read, s", "over pandas", "panel, s", "peak GB", "GB above imports"], rows
        )
    )


if __name__ == "__main__":
    if len(sys.argv) == 3:
        Path(sys.argv[2]).write_text(json.dumps(measure(**json.loads(sys.argv[1]))))
    else:
        main()
