import datetime
import warnings
import zipfile

import openpyxl
import pandas as pd
import pytest

import torchdemand as td

TABLE = "week,region,sales,price\n" + "".join(
    f"2024-01-{day:02},{region},{100 + day},2.5\n" for region in ("N", "S") for day in (1, 8, 15)
)


def read(tmp_path, content, name="table.csv", **options):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return td.read_table(tmp_path / name, **options)


@pytest.mark.parametrize(
    ("encoding", "words"),
    [
        ("gbk", ["北京", "上海 朝阳", "华东A区", "北", "销售额"]),
        ("cp932", ["東京", "関西", "北", "ｺｰﾗ", "コーラ500ml", "札幌"]),
        ("cp949", ["서울", "부산 해운대", "강남A"]),
        ("cp1251", ["Москва", "Юг", "г. Уфа", "Сыр"]),
        (
            "cp1250",
            ["Łódź", "Kraków Płaszów", "Gdańsk", "Plzeň", "Győr", "Třebíč", "Iaşi", "Mięso"],
        ),
    ],
)
def test_another_code_page_is_never_garbled_in_silence(tmp_path, encoding, words):
    for word in words:
        content = TABLE.replace(",N,", f",{word},").encode(encoding)
        assert read(tmp_path, content, encoding=encoding)["region"][0] == word
        with pytest.raises((td.DataError, td.DataWarning), match="encoding"):
            read(tmp_path, content)


@pytest.mark.parametrize(
    "word",
    [
        *(
            "Zürich",
            "Größe",
            "São Paulo",
            "Promoção",
            "España",
            "Málaga",
            "København",
            "Hämeenlinna",
        ),
        *(
            "Crème brûlée",
            "Besançon",
            "Côte d’Azur",
            "Coca-Cola®",
            "Öl – 1 l",
            "5 €",
            "£2",
            "20 °C",
        ),
        *("Città", "L’Oréal", "Pääkaupunki", "à la carte", "“Best” buy", "m²", "Forlì", "Þór"),
    ],
)
def test_western_text_is_read(tmp_path, word):
    with warnings.catch_warnings():
        # A word alone may be too little to rule out Windows-1250.
        warnings.filterwarnings("ignore", ".*cp1250" if word == "Forlì" else "never")
        assert (
            read(tmp_path, TABLE.replace(",N,", f",{word},").encode("cp1252"))["region"][0] == word
        )


@pytest.mark.parametrize(
    "foot",
    [
        "Total,,648,15",
        "Grand Total,,648,",
        ",TOTAL:,648,2.5",
        ",,648,",
        "Summe,,648,15\nAverage,,108,2.5",
        "合计,,648,",
    ],
)
def test_a_total_at_the_foot_is_left_out_with_a_note(tmp_path, foot):
    with pytest.warns(td.DataWarning, match="at the foot.* a total"):
        found = read(tmp_path, TABLE + foot)
    pd.testing.assert_frame_equal(found, read(tmp_path, TABLE))


@pytest.mark.parametrize("units", [",,-,$", "yyyy-mm-dd,text,units,EUR/kg", ",,(000s),[€]"])
def test_a_row_of_units_is_left_out_with_a_note(tmp_path, units):
    with pytest.warns(td.DataWarning, match="under the header.* units"):
        found = read(tmp_path, TABLE.replace("\n", f"\n{units}\n", 1))
    pd.testing.assert_frame_equal(found, read(tmp_path, TABLE))


def test_a_product_called_total_stays_unless_it_is_the_sum(tmp_path):
    assert len(read(tmp_path, "item,cost\nOats,1\nBran,2\nTotal,2.5\n")) == 3
    assert len(read(tmp_path, TABLE + "2024-01-15,Total,648,2.5\n2024-01-22,Total,1,2\n")) == 8
    with pytest.warns(td.DataWarning, match="a total"):
        assert len(read(tmp_path, "item,cost\nOats,1\nBran,2\nTotal,3\n")) == 2


def workbook(path, rows, epoch=None):
    book = openpyxl.Workbook()
    book.epoch = epoch or book.epoch
    for row in rows:
        book.active.append(row)
    book.save(path)
    return path


def test_a_workbook_on_the_1904_system_with_units_and_a_total(tmp_path):
    first = (datetime.date(2024, 1, 1) - datetime.date(1904, 1, 1)).days
    rows = [
        ["week", "sales"],
        [None, "EUR"],
        *([first + 7 * i, 5] for i in range(4)),
        ["Total", 20],
    ]
    path = workbook(tmp_path / "mac.xlsx", rows, datetime.datetime(1904, 1, 1))
    with pytest.warns(td.DataWarning, match="was left out"):
        found = td.read_table(path)
    assert list(found["week"]) == list(pd.date_range("2024-01-01", periods=4, freq="7D"))


@pytest.mark.parametrize(
    ("part", "old", "new"),
    [
        ("xl/worksheets/sheet1.xml", b't="n"><v>1<', b't="s"><v>99<'),
        ("xl/worksheets/sheet1.xml", b't="n"', b's="77" t="n"'),
        ("xl/workbook.xml", b'sheetId="1"', b'sheetId="x"'),
        ("xl/workbook.xml", b'state="visible"', b'odd="1"'),
        ("xl/_rels/workbook.xml.rels", b"sheet1.xml", b"sheet9.xml"),
        ("[Content_Types].xml", b"PartName", b"Part"),
    ],
)
def test_any_damage_to_a_workbook_is_a_data_error(tmp_path, part, old, new):
    whole = workbook(tmp_path / "whole.xlsx", [["week", "sales"], [1, 5], [2, 6]])
    with zipfile.ZipFile(whole) as source, zipfile.ZipFile(tmp_path / "bad.xlsx", "w") as bad:
        assert old in source.read(part)
        for name in source.namelist():
            bad.writestr(name, source.read(name).replace(old, new if name == part else old))
    with pytest.raises(td.DataError, match=r"Cannot read 'bad\.xlsx'"):
        td.read_table(tmp_path / "bad.xlsx")
