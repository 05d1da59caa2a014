import pandas as pd
import pytest

from benchmarks import public_data
from examples import convert_data


def test_the_named_folder_wins_and_then_the_checkouts_own(tmp_path, monkeypatch):
    own, beside = tmp_path / "checkout" / "data", tmp_path / "shared" / "data"
    monkeypatch.setattr(public_data, "_ROOT", own.parent)
    monkeypatch.delenv("TORCHDEMAND_DATA", raising=False)
    assert public_data.data_folder() == own
    for folder in (beside, own):
        folder.mkdir(parents=True)
        assert public_data.data_folder() == folder
    monkeypatch.setenv("TORCHDEMAND_DATA", str(tmp_path))
    assert public_data.data_folder() == tmp_path.resolve()


def test_a_missing_table_names_the_page(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"sales\.csv is missing\. docs/public-data\.md"):
        public_data.data_file(tmp_path, "sales.csv")


def test_the_frat_workbook_is_cut_to_texas_and_renamed(tmp_path):
    week = pd.Timestamp("2010-01-06")
    sheets = {
        "dh Store Lookup": {
            "STORE_ID": [1, 2, 2, 3],
            "ADDRESS_STATE_PROV_CODE": ["OH", *3 * ["TX"]],
        },
        "dh Products Lookup": {"UPC": [7], "CATEGORY": ["snacks"]},
        "dh Transaction Data": {"WEEK_END_DATE": week, "STORE_NUM": [3, 1, 2], "UPC": 7},
    }
    with pd.ExcelWriter(tmp_path / "frat.xlsx") as book:
        for name, columns in sheets.items():
            pd.DataFrame(columns).to_excel(book, sheet_name=name, startrow=1, index=False)
            book.sheets[name]["A1"] = "A title"
    sales, products = convert_data.frat(tmp_path / "frat.xlsx").values()
    assert sales.to_dict("list") == {
        "week_end_date": [week, week],
        "store_id": [2, 3],
        "upc_id": [7, 7],
    }
    assert products.to_dict("list") == {"upc_id": [7], "category": ["snacks"]}
