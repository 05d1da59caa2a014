"""Decimals, Fractions and integers that are too long for NumPy, as values and as keys."""

from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet
import pytest

import torchdemand as td

CODES = [10**30 + 1, 10**30 + 2]


def objects(cells):
    return pd.Series(cells, dtype=object)


def weekly(cells):
    frame = pd.DataFrame({"week": range(len(cells)), "x": objects(cells)})
    return td.Panel.from_frame(frame, "week")


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ([Decimal(CODES[0]), Decimal(2)], [1e30, 2]),
        ([Decimal(f"{CODES[0]}.5"), None], [1e30, np.nan]),
        ([Decimal("0." + "3" * 31), Decimal("1E+40")], [1 / 3, 1e40]),
        ([Decimal("NaN"), Decimal("sNaN"), Decimal(2)], [np.nan, np.nan, 2]),
        ([Decimal("NaN"), pd.NA], [np.nan, np.nan]),
        ([Fraction(1, 4), Fraction(3), None], [0.25, 3, np.nan]),
        ([1.5, 2, Decimal("2.5"), Fraction(1, 2)], [1.5, 2, 2.5, 0.5]),
        ([None] * 2000 + [Fraction(1, 2)], [np.nan] * 2000 + [0.5]),
        ([CODES[0], -(2**64), None], [1e30, -(2.0**64), np.nan]),
    ],
)
def test_exact_numbers_become_the_nearest_floats(cells, expected):
    np.testing.assert_array_equal(weekly(cells).numbers("x"), expected)


@pytest.mark.parametrize(
    ("cell", "problem"),
    [
        (Decimal("Infinity"), "is infinite"),
        (Decimal("-1E+999999"), "is infinite"),
        (Fraction(10**400, 3), "is infinite"),
        (10**400, "is infinite"),
        ("two", "holds text such as 'two'"),
    ],
    ids=["infinity", "huge decimal", "huge fraction", "huge integer", "text"],
)
@pytest.mark.parametrize("other", [Decimal(1), 1])
def test_a_value_that_no_float_holds_is_named(cell, problem, other):
    with pytest.raises(td.DataError, match=f"'x' {problem} in 1 row.*index 1"):
        weekly([other, cell]).numbers("x")


def arrow(codes, kind=pa.decimal128(38, 0)):  # noqa: B008
    return pa.table({"week": [1, 2], "item": pa.array(map(Decimal, codes), kind)})


def parquet(codes, path):
    pyarrow.parquet.write_table(arrow(codes, pa.decimal128(38, 2)), path)
    return td.read_table(path)


TABLES = {
    "integers": lambda codes, _: pd.DataFrame({"week": [1, 2], "item": objects(codes)}),
    "decimals": lambda codes, _: arrow(codes).to_pandas(),
    "arrow": lambda codes, _: arrow(codes, pa.decimal256(50, 2)),
    "arrow types": lambda codes, _: arrow(codes).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": lambda codes, _: pl.from_arrow(arrow(codes)),
    "polars integers": lambda codes, _: pl.from_arrow(arrow(codes)).cast({"item": pl.Int128}),
    "parquet": parquet,
}


@pytest.mark.parametrize("kind", TABLES)
@pytest.mark.parametrize("first", [10**30, 2**63, 10**17, 7])
def test_long_codes_keep_every_digit(kind, first, tmp_path):
    codes = [first + 1, first + 2]
    table = TABLES[kind](codes, tmp_path / "a.parquet")
    panel = td.Panel.from_frame(table, "week", item="item")
    assert list(map(str, panel.items)) == list(map(str, codes))
    assert list(map(str, panel.key_frame(np.arange(2))["item"])) == list(map(str, codes))
    assert panel.align(table).row_series.tolist() == [0, 1]


def test_a_long_amount_in_a_parquet_file_is_a_number(tmp_path):
    table = parquet([f"{CODES[0]}.25", "1.50"], tmp_path / "a.parquet")
    assert table["item"].tolist() == [1e30, 1.5]


def test_a_blank_does_not_round_the_codes_in_a_parquet_file(tmp_path):
    codes = pa.array([Decimal(10**17 + 1), None], pa.decimal128(38, 0))
    pyarrow.parquet.write_table(pa.table({"week": [1, 2], "code": codes}), tmp_path / "a.parquet")
    assert td.read_table(tmp_path / "a.parquet")["code"][0] == str(10**17 + 1)


def test_long_amounts_are_aggregated():
    frame = pd.DataFrame({"week": [1, 1], "units": objects(list(map(Decimal, CODES)))})
    assert td.Panel.from_frame(frame, "week", aggregate={"units": "units"})["units"].item() == 2e30


@pytest.mark.parametrize("first", [Decimal(10**30), 2**63, 10**400, 1e30], ids=list("abcd"))
def test_a_time_too_large_to_count_periods_is_refused(first):
    with pytest.raises(td.DataError, match="too large for the number of a period"):
        td.Panel.from_frame(pd.DataFrame({"week": objects([first, 2 * first])}), "week")


@pytest.mark.parametrize("blank", ["NaN", "sNaN"])
def test_a_decimal_nan_is_a_blank_key(blank):
    frame = pd.DataFrame({"week": [1, 2], "item": [Decimal(CODES[0]), Decimal(blank)]})
    with pytest.raises(td.DataError, match="'item' is blank in rows 1"):
        td.Panel.from_frame(frame, "week", item="item")
