"""The time and peak memory of turning till lines into a weekly table, beside pandas on its own.

python benchmarks/till_lines.py [--lines 10000000]
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

MEASURED = """
import resource, sys, time, warnings
import pandas as pd
{imports}
warnings.simplefilter("ignore")
start = time.perf_counter()
{work}
gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
print(f"{{len(table):,}} rows, {{time.perf_counter() - start:.0f}} s, {{gigabytes:.2f}} GB")
"""
TOOLS = {
    "torchdemand": (
        "from torchdemand import Export, combine_exports",
        "till = Export(sys.argv[1], 'time', 'store', 'sku', units='quantity', revenue='amount')\n"
        "table = combine_exports({'till': till}).table",
    ),
    "pandas": (
        "",
        "lines = pd.read_csv(sys.argv[1], engine='pyarrow')\n"
        "week = lines['time'].dt.to_period('W')\n"
        "table = lines.groupby([week, 'store', 'sku'])[['quantity', 'amount']].sum()",
    ),
}


def write_lines(path: Path, count: int) -> None:
    """Two years of 20 stores and 500 products, to the second."""
    rng, size = np.random.default_rng(0), 500_000
    with path.open("wb") as stream:
        for first in range(0, count, size):
            seconds = np.sort(rng.integers(first, first + size, size)) * 728 * 86_400 // count
            sku, quantity = (
                rng.integers(500, size=size),
                rng.choice([-1, 1, 2], size, p=[0.02, 0.8, 0.18]),
            )
            columns = {
                "receipt": np.char.add("R", (np.arange(first, first + size) // 5).astype(str)),
                "time": np.datetime64("2024-01-01T00:00:00") + seconds,
                "store": np.char.add("store ", rng.integers(20, size=size).astype(str)),
                "sku": 5_000_000_000 + sku,
                "quantity": quantity,
                "amount": (quantity * (1 + sku / 100)).round(2),
            }
            pyarrow.csv.write_csv(
                pa.table(columns), stream, pyarrow.csv.WriteOptions(include_header=not first)
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lines", type=int, default=10_000_000)
    with tempfile.TemporaryDirectory() as folder:
        write_lines(path := Path(folder, "till.csv"), parser.parse_args().lines)
        print(f"{path.stat().st_size / 1e6:.0f} MB")
        for name, (imports, work) in TOOLS.items():
            print(name, end=": ", flush=True)
            script = MEASURED.format(imports=imports, work=work)
            subprocess.run([sys.executable, "-c", script, path], check=True)
