"""Rows at a table's edges that are not data: units under the header, and totals at the foot."""

from typing import Any

import numpy as np
import pandas as pd

from torchdemand.data.files.header import is_blank, is_units_row, is_value
from torchdemand.data.totals import is_total, mentions_total
from torchdemand.errors import warn

_DATE = r".*(\d+[-/. ]\w+[-/. ,]+\d+|\d{4}-?W\d+).*"
_MOST_TOTAL_ROWS = 3
_SAMPLE = 20
_LEAST_ROWS = 3  # in so few rows, a last row with a blank key may equal the sum by chance
_ROUNDING = 1e-3


def without_units_and_totals(cells: pd.DataFrame) -> pd.DataFrame:
    """Untyped cells, without a first row of units and any last rows labelled as totals."""
    if len(cells) > 1 and is_units_row(_row(cells, 0)) and _starts_with_text_above_values(cells):
        _warn_left_out("under the header", _row(cells, 0), "units")
        cells = cells.iloc[1:]
    cells = _without_undated_totals(cells)
    for count in range(min(_MOST_TOTAL_ROWS, len(cells) - 1), 0, -1):
        body, foot = cells.iloc[:-count], range(len(cells) - count, len(cells))
        if all(_is_labelled_total(body, _row(cells, row)) for row in foot):
            for row in foot:
                _warn_left_out("at the foot", _row(cells, row), "a total")
            return body.reset_index(drop=True)
    return cells.reset_index(drop=True)


def _without_undated_totals(cells: pd.DataFrame) -> pd.DataFrame:
    """Without the rows, anywhere, that speak of a total and lack the date that others have."""
    for name, column in cells.head(_SAMPLE).items():
        if column.dtype.kind == "O" and column.astype(str).str.fullmatch(_DATE).mean() > 0.5:
            text = cells[name].astype("string[pyarrow]")
            undated = np.flatnonzero(~text.str.contains("[0-9]").fillna(False).to_numpy(bool))
            if len(undated) > len(cells) / 2:
                continue
            found = [at for at in undated.tolist() if any(map(mentions_total, _row(cells, at)))]
            if len(found) > _MOST_TOTAL_ROWS:
                warn(f"{len(found):,} rows with no {name!r} hold totals, and were left out.")
            for at in found * (len(found) <= _MOST_TOTAL_ROWS):
                is_last = at >= len(cells) - len(found)
                _warn_left_out(
                    "at the foot" if is_last else "with no date", _row(cells, at), "a total"
                )
            return cells.drop(cells.index[found]) if found else cells
    return cells


def ends_with_sum(frame: pd.DataFrame) -> bool:
    """Whether a typed table's last row sums the others, and has a blank or "total" for a key."""
    if len(frame) < 3:
        return False
    body, last = frame.iloc[:-1], frame.iloc[-1]
    unlabelled = pd.isna(last.iloc[0]) and body.iloc[:, 0].notna().all()
    keyless = (unlabelled and len(body) > _LEAST_ROWS) or any(
        is_total(cell) and not body[name].eq(cell).any() for name, cell in last.items()
    )
    amounts = [name for name in frame if keyless and frame[name].dtype.kind in "fi"]
    several = (name for name in amounts if (body[name].fillna(0) != 0).sum() > 1)
    summed = any(np.isclose(body[name].sum(), last[name], _ROUNDING) for name in several)
    if summed:
        _warn_left_out("at the foot", list(last), "a total")
    return summed


def _row(cells: pd.DataFrame, position: int) -> list[Any]:
    return [None if np.ndim(cell) == 0 and pd.isna(cell) else cell for cell in cells.iloc[position]]


def _is_mostly_values(column: pd.Series) -> bool:
    filled = [cell for cell in column.dropna() if not is_blank(cell)]
    return sum(map(is_value, filled)) > len(filled) / 2


def _starts_with_text_above_values(cells: pd.DataFrame) -> bool:
    pairs = zip(_row(cells, 0), cells.iloc[1 : 1 + _SAMPLE].items(), strict=True)
    return any(not is_blank(cell) and _is_mostly_values(column) for cell, (_, column) in pairs)


def _is_labelled_total(body: pd.DataFrame, row: list[Any]) -> bool:
    """A product may be called Total, so the word must be among values, or beside a blank date."""
    above = [column for _, column in body.tail(_SAMPLE).items()]
    for cell, column in zip(row, above, strict=True):
        if is_total(cell):
            first = _is_mostly_values(above[0]) and is_blank(row[0])
            return (_is_mostly_values(column) or first) and not body[column.name].eq(cell).any()
    return False


def _warn_left_out(where: str, row: list[Any], kind: str) -> None:
    shown = ", ".join(str(cell) for cell in row if not (is_blank(cell) or pd.isna(cell)))
    warn(f"The row {where}, {shown[:60]!r}, holds {kind}, and was left out.")
