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

KINDS = ("plain", "text keys", "decimals", "blanks", "US dates")
CASES = [(kind, 500_000) for kind in KINDS] + [("plain", 5_000_000)]
REPEATS = 7


def write(path: Path, kind: str, rows: int) -> None:
    rng, index = np.random.default_rng(0), np.arange(rows)
    weeks = pd.date_range("2020-01-06", periods=250, freq="7D")
    dates = weeks.strftime("%m/%d/%Y" if kind == "US dates" else "%Y-%m-%d")
    store, product = index // 25_000, index // 250 % 100
    columns = {
        "week": pyarrow.array(list(dates)).take(index % 250),
        "store": store,
        "product": pyarrow.array([f"p{i}" for i in range(100)]).take(product),
        "units": rng.poisson(50, rows),
        "price": rng.lognormal(1, 0.3, rows).round(2),
        "deal": rng.integers(2, size=rows),
    }
    if kind == "text keys":
        columns["store"] = pyarrow.array([f"Zürich {i}" for i in range(store[-1] + 1)]).take(store)
        columns["product"] = pyarrow.array([f"Oats, {i} oz" for i in range(100)]).take(product)
    if kind == "decimals":  # at full precision, so that no two are alike
        columns |= {name: rng.lognormal(1, 0.3, rows) for name in ("units", "price")}
    if kind == "blanks":
        for name in ("units", "price", "deal"):
            columns[name] = pyarrow.array(columns[name], mask=rng.random(rows) < 0.1)
    pyarrow.csv.write_csv(pyarrow.table(columns), path)


def measure(path: str, tool: str) -> dict[str, float]:
    """In CPU seconds, of which reading takes the least of a few tries."""
    from torchdemand.data import Panel, read_table

    before, times = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, []
    for _ in range(REPEATS):
        frame, start = None, time.process_time()
        frame = read_table(path) if tool == "ours" else pd.read_csv(path, parse_dates=["week"])
        times.append(time.process_time() - start)
    start = time.process_time()
    if tool == "ours":
        Panel.from_frame(frame, "week", "store", "product")
    added = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1e6
    return {"read": min(times), "panel": time.process_time() - start, "added": added}


def main() -> None:
    print(machine())
    rows = []
    for kind, count in CASES:
        with tempfile.TemporaryDirectory() as folder:
            write(path := Path(folder, "sales.csv"), kind, count)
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
        rows.append([kind, f"{count:,}", *(f"{value:.2f}" for value in values)])
    header = ["file", "rows", "read, s", "over pandas", "panel, s", "peak GB", "GB above imports"]
    print(markdown_table(header, rows))


if __name__ == "__main__":
    if len(sys.argv) == 3:
        Path(sys.argv[2]).write_text(json.dumps(measure(**json.loads(sys.argv[1]))))
    else:
        main()
