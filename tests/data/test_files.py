import gzip

import numpy as np
import pandas as pd
import pytest

import torchdemand as td

TABLE = pd.DataFrame(
    {
        "region": ["NA", "Süd", "NA", "Süd"],
        "code": ["007", "12", "007", "12"],
        "week": pd.date_range("2024-01-01", periods=4, freq="7D").astype("datetime64[ns]"),
        "sales": [1234.5, None, -0.25, 1e6],
        "units": [1200, 3, 0, 45000],
        "deal": [1, 0, 0, 1],
    }
)
TYPED = TABLE.assign(
    sales=[" 1.234,50 €", "", "-0,25 €", "1.000.000,00 €"],
    units=["1.200", "3", "0", "45.000"],
    deal=["Yes", "no", "NO", "yes "],
)


def read(tmp_path, content, **options):
    (tmp_path / "a.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return td.read_table(tmp_path / "a.csv", **options)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.csv", lambda path: TABLE.to_csv(path, index=False, na_rep="NA")),
        (
            "a.csv",
            lambda path: TABLE.to_csv(path, index=False, sep=";", decimal=",", encoding="cp1252"),
        ),
        ("a.csv", lambda path: TYPED.to_csv(path, index=False, sep=";", date_format="%d.%m.%y")),
        ("a.csv", lambda path: TYPED.to_csv(path, index=False, date_format="%G-W%V")),
        (
            "a.csv",
            lambda path: path.write_text(
                ";Sales, weekly\n\n" + TYPED.set_axis([""] * 4).to_csv(sep=";") + ";;;;;;\n"
            ),
        ),
        ("a.csv.gz", lambda path: TABLE.to_csv(path, index=False, encoding="utf-8-sig")),
        ("a.tsv", lambda path: TABLE.to_csv(path, index=False, sep="\t", date_format="%b %d, %Y")),
        (
            "a.txt",
            lambda path: TABLE.to_csv(
                path, index=False, sep="\t", encoding="utf-16", date_format="%m/%d/%Y 0:00"
            ),
        ),
        (
            "a.csv",
            lambda path: TABLE.assign(week=45292 + 7 * np.arange(4)).to_csv(path, index=False),
        ),
        ("a.xlsx", lambda path: TABLE.to_excel(path, index=False, startrow=2, startcol=1)),
        ("a.xlsx", lambda path: TYPED.to_excel(path, index=False)),
        (
            "a.parquet",
            lambda path: TABLE.astype({"deal": bool}).set_index("region").to_parquet(path),
        ),
    ],
)
def test_every_way_of_saving_gives_the_same_table(tmp_path, name, write):
    write(tmp_path / name)
    pd.testing.assert_frame_equal(td.read_table(tmp_path / name), TABLE, check_exact=True)


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["12.5%", "7 %", "0"], [0.125, 0.07, 0]),
        (["$1,200.50", "($3.25)", "-$4"], [1200.5, -3.25, -4]),
        (["1 200,5", "3,25-", "−4"], [1200.5, -3.25, -4]),
        (["1,23,456", "1'000", "+2"], [123456, 1000, 2]),
        (["1e-05", "0.1", "NA"], [1e-5, 0.1, np.nan]),
        (["12E3", "4E1", "5"], ["12E3", "4E1", "5"]),
        (["1,5", "2.5", "3"], ["1,5", "2.5", "3"]),
        (["12345678901234567", "1", ""], ["12345678901234567", "1", np.nan]),
    ],
)
def test_numbers_as_people_write_them(tmp_path, cells, values):
    frame = read(tmp_path, "id;x\n" + "".join(f"{i};{cell}\n" for i, cell in enumerate(cells)))
    pd.testing.assert_series_equal(frame["x"], pd.Series(values, name="x"), check_exact=True)


@pytest.mark.parametrize("seed", range(12))
def test_day_and_month_order_is_right_or_refused(tmp_path, seed):
    rng = np.random.default_rng(seed)
    for frequency in ("D", "7D", "MS"):
        start = pd.Timestamp("2019-01-01") + pd.Timedelta(days=int(rng.integers(900)))
        dates = pd.date_range(start, periods=rng.integers(1, 30), freq=frequency)
        form = ["%d/%m/%Y", "%m/%d/%y", "%d-%m-%y"][seed % 3]
        text = pd.DataFrame({"day": dates.strftime(form), "x": 1}).to_csv(index=False)
        try:
            frame = read(tmp_path, text)
        except td.DataError as error:
            assert "dayfirst=" in str(error) and (len(dates) < 13 or "-" in form)  # or year first
            frame = read(tmp_path, text, dayfirst=form[1] == "d")
        assert frame["day"].tolist() == dates.tolist()


@pytest.mark.parametrize(
    ("content", "cause", "option", "first"),
    [
        ("a;b\n1.234;x\n5.678;y\n", "decimal=", {"decimal": ","}, 1234),
        ("a,b\n01/02/2024,1\n", "dayfirst=", {"dayfirst": True}, pd.Timestamp("2024-02-01")),
        ("a,b\n$1,1\n€2,2\n", "text=", {"text": ["a"]}, "$1"),
        ("a,b\nPl\x9d,1\n".encode("latin-1"), "encoding=", {"encoding": "cp1250"}, "Plť"),
        ("a,b\nМосква,1\n".encode("cp1251"), "encoding=", {"encoding": "cp1251"}, "Москва"),
        ("x,y\na,b\n1,2\n3,4\n", "header=", {"header": 2}, 1),
    ],
)
def test_an_ambiguity_names_the_argument_that_settles_it(tmp_path, content, cause, option, first):
    with pytest.raises(td.DataError, match=cause):
        read(tmp_path, content)
    assert read(tmp_path, content, **option)["a"][0] == first


def test_a_subtotal_is_pointed_out(tmp_path):
    with pytest.warns(td.DataWarning, match="'week'.*'Total'"):
        read(tmp_path, "week,x\n" + "".join(f"{i},1\n" for i in range(20)) + "Total,20\n20,1\n")


def test_a_workbook_with_two_tables_needs_a_sheet(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as writer:
        TABLE[:1].to_excel(writer, sheet_name="old", index=False)
        TABLE.to_excel(writer, sheet_name="new", index=False)
    with pytest.raises(td.DataError, match=r"'old', 'new'.*sheet="):
        td.read_table(tmp_path / "a.xlsx")
    pd.testing.assert_frame_equal(td.read_table(tmp_path / "a.xlsx", sheet="new"), TABLE)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"x,y\n", "no data rows"),
        (b"x, x\n1,2\n", "more than one column"),
        (b"x,y\n1,2,3\n2,3,4\n", "more fields"),
        (b"x,y,z\n1,2,3\n4,5,6\n7,8", "line 4.*cut short"),
        (b'x,y\n1,2\n3,"4\n5,6\n7,8\n', "never closed"),
        (b"1,2\n3,4\n", "looks like data"),
        (b"PK\x03\x04 not a workbook", "Cannot read"),
        (gzip.compress(b"x,y\n1,2\n" * 100, mtime=0)[:30], "Cannot read"),
    ],
)
def test_unreadable_files_name_the_cause(tmp_path, content, cause):
    with pytest.raises(td.DataError, match=cause):
        read(tmp_path, content)


@pytest.mark.needs("as_saved")
def test_practitioners_files(shared_data):
    files = {path.stem: td.read_table(path) for path in (shared_data / "as_saved").iterdir()}
    assert files["day_first_blank_row"]["Date"].tolist() == list(
        pd.date_range("2019-08-01", "2019-08-30")
    )
    assert files["thousands_separators"]["Total Inv Sector"].iloc[[0, -1]].tolist() == [
        87989,
        1141455,
    ]
    assert files["newest_first_two_digit_years"]["Date"].min() == pd.Timestamp("2018-01-07")
    daily = files["daily_ragged_headers"]
    np.testing.assert_allclose(
        daily["SALES ($)"], daily["Unit Price ($)"] * daily["POS/ Supply Data"]
    )
    assert daily["DEMAND"][0] == 4384
    milk, keys = files["milk_duplicate_keys"], ("time", "retID", "prodID")
    with pytest.raises(td.DataError, match="aggregate="):
        td.Panel.from_frame(milk, *keys)
    merged = td.Panel.from_frame(
        milk, *keys, aggregate={"units": "quantities", "price": "prices"}
    ).to_frame()
    assert merged["prices"] @ merged["quantities"] == pytest.approx(
        milk["prices"] @ milk["quantities"]
    )


def test_duplicates_merge_with_prices_weighted_by_units():
    frame = pd.DataFrame(
        {
            "week": [1, 1, 2, 2, 3, 3],
            "q": [1, 3, 0, 0, 1, None],
            "p": [2, 6, 1, 3, 1, 1],
            "note": list("abcdef"),
        }
    )
    with pytest.warns(td.DataWarning, match="'note' differ"):
        panel = td.Panel.from_frame(frame, "week", aggregate={"units": "q", "price": "p"})
    np.testing.assert_array_equal(
        [panel.numbers("q"), panel.numbers("p")], [[4, 0, np.nan], [5, 2, 1]]
    )


WEEKS = pd.date_range("2024-01-07", periods=52, freq="7D")
MONTHS = pd.date_range("2022-01-01", periods=30, freq="MS")


@pytest.mark.parametrize(
    ("dates", "form"),
    [
        (WEEKS, "%y/%m/%d"),
        (WEEKS, "%d%b%Y"),
        (MONTHS, "%b-%y"),
        (MONTHS, "%m/%Y"),
        (MONTHS[::3], "%m/%d/%Y"),
    ],
)
def test_rarer_date_forms(tmp_path, dates, form):
    assert (
        read(tmp_path, "when,x\n" + "".join(f"{d:{form}},1\n" for d in dates))["when"].tolist()
        == dates.tolist()
    )


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (
            ",name,kind\ns1,Cola,Soda\ns2,Milk,Dairy\n",
            {"Unnamed: 0": "s1", "name": "Cola", "kind": "Soda"},
        ),
        ("Sales, weekly\nweek;price, EUR\n1;1,1\n2;1,2\n3;1,3\n", {"week": 1, "price, EUR": 1.1}),
        ("Report:,Sales\nRegion:,North\n\nweek,units\n1,5\n2,6\n", {"week": 1, "units": 5}),
        ("id,tags\n1,a;b\n2,c;d\n3,e;f\n", {"id": 1, "tags": "a;b"}),
        ("code,x\n01.10,$ -\n01.1,$5\n", {"code": "01.10", "x": 0}),
        ("week_id,x\n30001,1\n30002,1\n30003,1\n", {"week_id": 30001, "x": 1}),
        (
            "a,b\n25/01/2024,03/04/2020\n",
            {"a": pd.Timestamp("2024-01-25"), "b": pd.Timestamp("2020-04-03")},
        ),
    ],
)
def test_the_first_row_of_awkward_layouts(tmp_path, content, expected):
    assert read(tmp_path, content).iloc[0].to_dict() == expected


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("KW;Absatz\n10.2024;1.234\n11.2024;98\n", "decimal="),
        ("week,sales\n1,1.234 €\n2,987 €\n", "decimal="),
        (",,Units,Units2\nstore,brand,2021,2022\n" + "a,b,5,6\n" * 9, "header="),
        ('sku,name,units\n1,"12 pizza,5\n2,x,6\n3,14" pizza,7\n4,y,8\n', "never closed"),
    ],
)
def test_likely_misreads_are_refused(tmp_path, content, cause):
    with pytest.raises(td.DataError, match=cause):
        read(tmp_path, content)


def test_narrow_and_long_integers_keep_their_values(tmp_path):
    ids = pd.array([12345678901234567, 12345678901234569, None], dtype="Int64")
    narrow = {"q": np.int16([300] * 3), "p": np.int16([199] * 3)}
    pd.DataFrame({"id": ids, "week": [1, 1, 2]} | narrow).to_parquet(tmp_path / "a.parquet")
    assert td.read_table(tmp_path / "a.parquet")["id"][1] == "12345678901234569"
    panel = td.Panel.from_frame(
        pd.DataFrame({"week": [1, 1, 2]} | narrow), "week", aggregate={"units": "q", "price": "p"}
    )
    assert panel.numbers("p").tolist() == [199, 199]
