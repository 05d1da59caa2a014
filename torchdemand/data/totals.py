"""Labels and series that stand for the sum of others."""

import re
from typing import Any

import numpy as np
import pandas as pd

from torchdemand.errors import listing, warn

#: The words for a total, as a pattern that Arrow can run too.
WORDS = (
    "totals?|totale|totaal|totalt|totaux|sum|summe|summa|suma|gesamt[a-z]*|razem|celkem|average|mean"
    "|итого|всего|合计|总计|合計|総計|합계|총계"
)
_WORD = (
    rf"((grand|sub|overall|gran|sous|zwischen)[ -]?)?({WORDS})( (g[eé]n[eé]rale?|geral|result))?"
)
_ALONE = re.compile(rf"\W*{_WORD}\W*", re.IGNORECASE)
_AMONG_WORDS = re.compile(rf"(?<!\w){_WORD}(?!\w)", re.IGNORECASE)
_ALL = re.compile(r"\W*(all|alle|overall|national|chain|company)(\W.*)?", re.IGNORECASE)
_ROUNDING, _LEAST_SHARE = 0.005, 0.9
_LEAST_PERIODS = 3


def is_total(cell: Any) -> bool:
    """Whether the cell is just a word such as Total."""
    return isinstance(cell, str) and bool(_ALONE.fullmatch(cell))


def mentions_total(cell: Any) -> bool:
    """As in "Total: Search" or "North total". A product may have such a name too."""
    return isinstance(cell, str) and bool(_AMONG_WORDS.search(cell))


def may_be_total(label: Any) -> bool:
    return mentions_total(label) or (isinstance(label, str) and bool(_ALL.fullmatch(label)))


def sums_others(own: np.ndarray, others: np.ndarray) -> bool:
    """Whether `own` nearly always equals the sum of `[other, cell]`, of which several vary."""
    total, known = np.nansum(others, 0), np.nan_to_num(own) != 0
    if known.sum() < _LEAST_PERIODS or (np.nan_to_num(others) != 0).any(1).sum() < 2:
        return False
    return bool(np.isclose(own, total, _ROUNDING, 0)[known].mean() >= _LEAST_SHARE)


def summing_labels(labels: np.ndarray, cells: np.ndarray, values: np.ndarray) -> list[int]:
    """The codes in `labels` whose values are the sum of all others' in the same `cells`."""
    values, found = np.nan_to_num(values), []
    sizes, in_cell = np.bincount(labels, values), np.bincount(cells, values)
    largest = int(np.abs(sizes).argmax())
    own = np.bincount(cells, values * (labels == largest))
    # Two equal series are copies, and not a total and its part.
    if (sizes != 0).sum() > 2 and sums_others(own, np.stack([(in_cell - own) / 2] * 2)):
        found.append(largest)
    return found


def without_total_labels(frame: pd.DataFrame, keys: list[str], periods: np.ndarray) -> np.ndarray:
    """Which rows to keep: not those of a store or product that is named as a total, and is one."""
    kept = np.ones(len(frame), bool)
    for key in keys:
        codes, labels = pd.factorize(frame[key][kept])
        if (codes < 0).any() or not any(map(may_be_total, labels)):
            continue
        rows = frame[kept]
        cells = rows.groupby([periods[kept], *(x for x in keys if x != key)], dropna=False).ngroup()
        amounts = (
            x.to_numpy(float) for k, x in rows.items() if x.dtype.kind in "fiu" and k not in keys
        )
        found = {code for x in amounts for code in summing_labels(codes, cells.to_numpy(), x)}
        if totals := [code for code in found if may_be_total(labels[code])]:
            warn(
                f"In column {key!r}, {listing(labels[totals])} is the total of the others, and "
                "was left out."
            )
            kept[kept] = ~np.isin(codes, totals)
    return kept
