"""What the experiments share. Importing it also puts `benchmarks/` on the path."""

import sys
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from threadpoolctl import threadpool_limits

import torchdemand as td

sys.path.append(str(Path(__file__).resolve().parents[1] / "benchmarks"))
import harness as harness
from public_data import data_file as data_file
from public_data import data_folder

DATA = data_folder()
# The arguments that make a MarketingMix the model of Chen, Zhang, Han and Lim.
PAPER_MIX: dict[str, Any] = {"baseline": "fixed", "pool_roi": False, "lags": 8}
# The arguments that make a DemandSystem the model of Smith and Griffin.
PAPER_DEMAND: dict[str, Any] = {"baseline": "fixed", "regular_price": None}


def _start_worker() -> None:
    torch.set_num_threads(1)
    threadpool_limits(1)
    # Studies use fixed, short runs on data whose quirks are known.
    warnings.simplefilter("ignore", td.ConvergenceWarning)
    warnings.simplefilter("ignore", td.DataWarning)


def in_parallel(
    function: Callable[..., list[dict[str, Any]]], jobs: Iterable[tuple[Any, ...]], workers: int
) -> pd.DataFrame:
    """The rows that `function` gives for each job's arguments."""
    with ProcessPoolExecutor(workers, get_context("spawn"), _start_worker) as pool:
        return pd.DataFrame(
            [row for rows in pool.map(function, *zip(*jobs, strict=True)) for row in rows]
        )


def with_errors(
    table: pd.DataFrame, rows: Any, columns: Any, value: str, digits: int = 3
) -> pd.DataFrame:
    """A pivot table of means, with their standard errors in brackets."""
    mean, error = (
        table.pivot_table(value, rows, columns, how, sort=False) for how in ("mean", "sem")
    )
    return mean.map(f"{{:.{digits}f}}".format) + error.map(f" ({{:.{digits}f}})".format)


def rmse(errors: np.ndarray | pd.Series) -> float:
    return float(np.sqrt(np.mean(errors**2)))


def own_rows(table: pd.DataFrame) -> pd.DataFrame:
    """The own elasticities in a table of `item` by `price_of`, indexed by item."""
    own = table[table["item"] == table["price_of"]].set_index("item")
    if not own.index.is_unique:
        raise ValueError("Some items have several own elasticities.")
    return own
