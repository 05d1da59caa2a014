"""Several exports as one table."""

import unicodedata
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchdemand as td
from torchdemand.cli import main
from torchdemand.cli.spec import Spec
from torchdemand.data.files import parts

pytestmark = pytest.mark.filterwarnings("ignore::torchdemand.DataWarning")

DAYS = pd.date_range("2024-01-01", periods=70)
SALES = {"data": pd.DataFrame({"day": DAYS, "sales": 100.0}), "time": "day", "sum": "sales"}


def combined(exports, *period, **options):
    found = td.combine_exports(exports, *period, **options)
    totals = found.totals
    np.testing.assert_allclose(totals["left_out"] + totals["in_table"], totals["read"], atol=1e-6)
    return found


def report(**columns):
    """Two campaigns' costs by day, which sum to 70 a week."""
    rows = pd.DataFrame({"Day": DAYS.repeat(2), "Campaign": ["Search UK", "Video [A]"] * 70})
    return rows.assign(Cost=[4.0, 6.0] * 70, **columns)


def ads(data, **fields):
    return {"data": data, "time": "Day", "sum": "Cost", "split": "Campaign"} | fields


def taken_apart(rng, folder):
    """A weekly table of two stores, and its exports in one of many styles."""
    weeks = pd.date_range(
        pd.Timestamp("2022-12-05") + pd.Timedelta(days=rng.integers(7)), periods=12, freq="7D"
    )
    table = pd.DataFrame({"week_start": weeks.repeat(2), "store": ["Köln", "Zürich"] * 12})
    units = rng.integers(5, 50, (24, 7))
    spend = rng.integers(1, 9000, (2, 24, 7)) * (rng.random((2, 24, 7)) < 0.9) / 4
    spend[..., [0, -1]] += 1
    price, heat = rng.integers(100, 300, 24) / 100, rng.integers(-50, 300, 24) / 10
    table = table.assign(units=units.sum(1), revenue=units.sum(1) * price, price=price)
    table = table.assign(search=spend[0].sum(1), video=spend[1].sum(1), heat=heat)

    days = table.loc[table.index.repeat(7), ["week_start", "store", "price"]].reset_index(drop=True)
    days["day"] = days.pop("week_start") + pd.to_timedelta(days.index % 7, "D")
    form = str(rng.choice(["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d %b %Y", "%Y%m%d"]))
    till = pd.concat([days.assign(qty=units.ravel() + 2), days.assign(qty=-2)])
    early = till[:1].assign(day=weeks[0] - pd.Timedelta(days=1))
    till = pd.concat([till, early]).sample(frac=1, random_state=rng)
    clock = " 14:05" * (form != "%Y%m%d" and rng.random() < 0.5)
    till = till.assign(net=till["qty"] * till["price"], day=till["day"].dt.strftime(form + clock))
    names = ["Brand Search", "DE video | always on"]
    rows = pd.concat(
        days.assign(Campaign=x, Cost=y.ravel()) for x, y in zip(names, spend, strict=True)
    )
    rows = (
        rows[rows["Cost"] > 0]
        .drop(columns="price")
        .assign(day=lambda x: x["day"].dt.strftime(form))
    )
    rows["store"] = [unicodedata.normalize("NFD", x).upper() for x in rows["store"]]
    rows = pd.concat([rows, pd.DataFrame({"Campaign": ["Total: Account"], "Cost": spend.sum()})])
    sheet = table.pivot(index="store", columns="week_start", values="heat")
    sheet = sheet.rename(columns=lambda x: x.strftime("%Y-%m-%d")).assign(Average=1.0).reset_index()

    style = [{}, {"sep": ";", "decimal": ","}, {"sep": "\t"}][rng.integers(3)]
    kind = rng.choice(["csv", "csv", "xlsx", "parquet"])
    for name, frame in {"till": till, "ads": rows, "heat": sheet}.items():
        if kind == "csv":
            title = "A report\n\n" * rng.integers(2)
            (folder / f"{name}.csv").write_text(title + frame.to_csv(index=False, **style), "utf-8")
        else:
            getattr(frame, "to_excel" if kind == "xlsx" else "to_parquet")(
                folder / f"{name}.{kind}", index=False
            )
    money = [{"revenue": "net"}, {"price": "price"}][rng.integers(2)]
    channels = {"search": "*search*", "video": "*VIDEO*"}
    return table, {
        "till": td.Export(folder / f"till.{kind}", "day", "store", units="qty", **money),
        "ads": ads(folder / f"ads.{kind}", time="day", group="store", channels=channels),
        "heat": td.Export(folder / f"heat.{kind}", group="store", mean="heat", week_labels="first"),
    }


@pytest.mark.parametrize("seed", range(16))
def test_a_table_taken_apart_comes_back_the_same(seed, tmp_path):
    table, exports = taken_apart(np.random.default_rng(seed), tmp_path)
    pd.testing.assert_frame_equal(combined(exports).table, table, check_dtype=False)


@pytest.mark.parametrize("seed", [0, 2, 3, 4])
def test_a_file_read_in_parts_gives_the_same(seed, tmp_path, monkeypatch):
    table, exports = taken_apart(np.random.default_rng(seed), tmp_path)
    for name, value in {"_LARGE_BYTES": 0, "_PART_BYTES": 900, "_PART_ROWS": 50}.items():
        monkeypatch.setattr(parts, name, value)
    pd.testing.assert_frame_equal(combined(exports).table, table, check_dtype=False)


def test_months_are_spread_over_weeks_and_days_summed_to_months():
    tv = pd.DataFrame({"month": ["2024-01", "2024-02", "2024-03"], "tv": [310.0, 580, 0]})
    exports = {"sales": SALES, "tv": {"data": tv, "time": "month", "sum": "tv"}}
    assert combined(exports).table["tv"].tolist() == pytest.approx(
        [70] * 4 + [110, 140, 140, 140, 80, 0]
    )
    months = combined(exports, "month")
    assert months.table[["sales", "tv"]].to_numpy().tolist() == [[3100, 310], [2900, 580]]
    assert "unfinished" in months.notes[0]


def test_weeks_that_end_on_a_date_set_the_tables_weeks():
    weekly = pd.DataFrame({"week ending": DAYS[5::7], "sales": np.arange(10.0)})
    found = combined(
        {"sales": {"data": weekly, "time": "week ending", "sum": "sales"}, "ads": ads(report())}
    )
    assert found.table["week_start"].tolist() == list(DAYS[6:63:7])
    assert found.table["sales"].tolist() == list(range(1, 10))


def test_a_national_export_is_split_by_size_and_its_levels_are_repeated():
    sales = pd.DataFrame({"day": DAYS.repeat(2), "shop": ["007", "8"] * 70, "sales": [1.0, 3] * 70})
    nation = pd.DataFrame({"day": DAYS, "tv": 4.0, "heat": np.arange(70) // 7})
    local = pd.DataFrame({"day": DAYS.repeat(2), "no": [7, 9] * 70, "radio": 1.0})
    exports = {
        "sales": td.Export(sales, "day", "shop", sum="sales"),
        "nation": td.Export(nation, "day", sum="tv", mean="heat"),
        "local": td.Export(local, "day", "no", sum="radio"),
    }
    found = combined(exports, group="store")
    rows = found.table[2:4][["tv", "heat", "radio"]].to_numpy()
    np.testing.assert_allclose(rows, [[7, 1, 7], [21, 1, 0]])
    assert found.left_out.iloc[0].tolist() == ["local", "not in sales", 9, 70, "radio", 70]


@pytest.mark.parametrize(
    "extra",
    [
        {"Campaign": "Total: Search", "Cost": 280.0},
        {"Campaign": "Total", "Day": DAYS, "Cost": 10.0},
        {"Campaign": "Everything", "Day": DAYS, "Cost": 10.0},
        {"Status": "Subtotal", "Day": DAYS, "Cost": 4.0},
        {"Day": "Grand total", "Cost": 700.0},
    ],
)
def test_totals_are_left_out_and_listed(extra):
    rows = pd.concat(
        [report().astype({"Day": object}), pd.DataFrame(extra, range(np.size(extra.get("Day", 0))))]
    )
    found = combined({"sales": SALES, "ads": ads(rows, channels={"paid": "*"})})
    assert (found.table["paid"] == 70).all() and len(found.left_out) == 1


def test_a_campaign_may_be_called_total():
    rows = report().replace({"Search UK": "Total"})
    assert (combined({"sales": SALES, "ads": ads(rows)}).table["Total"] == 28).all()


def test_sales_on_each_campaigns_rows_count_once():
    rows = report(sales=np.arange(70.0).repeat(2))
    found = combined({"ads": ads(rows, sum=["sales", "Cost"], channels={"video": "video [a]"})})
    assert found.table.iloc[1, 1:].to_dict() == {"sales": sum(range(7, 14)), "video": 42}
    assert set(found.left_out["reason"]) == {"repeated on a date's other rows", "in no channel"}


def test_a_short_export_shortens_the_table_unless_it_is_complete():
    short, long = (
        combined({"sales": SALES, "ads": ads(report()[28:], complete=x)}) for x in (False, True)
    )
    assert len(short.table) == 8 and "complete=True" in short.notes[0]
    assert long.table["Search UK"].tolist() == [0, 0] + [28] * 8


def test_a_blank_in_the_sales_blanks_its_week_and_a_closed_weekday_does_not():
    days = SALES["data"].assign(sales=lambda x: x["sales"].mask(x.index == 8))
    found = combined({"sales": SALES | {"data": days[DAYS.day_of_week < 6]}}).table["sales"]
    assert found.fillna(-1).tolist() == [600, -1] + [600] * 8


def test_millionths_and_dashes_are_read(tmp_path):
    rows = report().rename(columns={"Cost": "cost_micros"})
    rows["cost_micros"] = ["4000000", " --"] * 70
    rows.to_csv(tmp_path / "ads.csv", index=False)
    table = combined({"sales": SALES, "ads": ads(tmp_path / "ads.csv", sum="cost_micros")}).table
    assert table.iloc[0, 2:].tolist() == [28, 0]


def test_returns_at_an_old_price_do_not_distort_the_price():
    lines = pd.DataFrame({"day": DAYS[[0, 1, 2, 2]], "qty": [1, 3, -1, -2], "net": [2, 4.5, -2, 4]})
    lines.loc[2, "day"] = DAYS[1]
    lines.loc[4] = DAYS[1], -1, -2
    table = combined({"till": td.Export(lines, "day", units="qty", revenue="net")}, "day").table
    assert table.fillna(0)[["units", "price"]].to_numpy().tolist() == [[1, 2], [1, 1.5], [0, 0]]


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"time": "Dya"}, "Export 'ads'.*Did you mean 'Day'"),
        ({"summ": "Cost"}, "Did you mean 'sum'"),
        ({"sum": "Campaign"}, "where numbers are needed"),
        ({"sum": {"sales": "Cost"}, "split": None}, "a second column 'sales'"),
        ({"channels": {"a": "*e*", "b": "video*"}}, "matches the channels"),
        ({"channels": {"tv": "tv*"}}, "matches 'tv'"),
        ({"time": None}, "needs time="),
        ({"data": report().assign(Day=DAYS.repeat(2) + pd.Timedelta(days=900))}, "in common"),
        ({"data": report().assign(Day=np.arange(140))}, "numbered periods"),
    ],
)
def test_a_mistake_names_its_export(fields, message):
    with pytest.raises(ValueError, match=message):
        td.combine_exports({"sales": SALES, "ads": ads(report()) | fields})


def test_a_folder_gets_a_spec_that_gives_its_table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()
    table, _ = taken_apart(np.random.default_rng(1), Path("in"))
    Path("in/notes.txt").write_text("Ask about June.")
    main(["init", "in", "--model", "MarketingMix"])
    main(["combine", "spec.toml", "--out", "table.csv"])
    assert '# Left out: "notes.txt"' in Path("spec.toml").read_text("utf-8")
    spec = Spec.read(Path("spec.toml"))
    assert (spec._arguments["target"], spec._keys["group"]) == ("revenue", "store")
    found = td.read_table("table.csv")[["revenue", "ads_search", "ads_video"]]
    np.testing.assert_allclose(found, table[["revenue", "search", "video"]])


@pytest.mark.parametrize("blank", ["quantity", "amount"])
def test_a_till_line_with_a_blank_does_not_move_the_price(blank):
    days = pd.date_range("2024-01-01", periods=28)
    lines = pd.DataFrame({"date": days, "quantity": 2.0, "amount": 6.0})
    lines.loc[3, blank] = np.nan
    with pytest.warns(td.DataWarning, match="blank"):
        till = td.Export(lines, "date", units="quantity", revenue="amount")
        np.testing.assert_allclose(td.combine_exports({"till": till}).table["price"], 3.0)
