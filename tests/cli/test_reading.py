"""Later tables are read with the spec's options where those suit them."""

import json
from types import SimpleNamespace
from unittest import mock

import pandas as pd
import pytest

import torchdemand as td
from torchdemand.cli.saved_fit import SavedFit
from torchdemand.data.files import formats

COSTS = pd.DataFrame({"item": ["a", "b"], "cost": [1.5, 2.25]})
FIT = SimpleNamespace(
    panel=td.Panel.from_frame(COSTS[["item"]].assign(week=1), "week", item="item")
)


def read(path, given=None, **saved):
    (path.parent / "reading.json").write_text(json.dumps(saved))
    return SavedFit(FIT, path.parent, given or {}).read_costs(path)


def test_a_file_that_suits_the_saved_options_is_parsed_once(tmp_path):
    COSTS.to_excel(path := tmp_path / "a.xlsx", sheet_name="data", startrow=1, index=False)
    with mock.patch.object(formats, "_workbook", wraps=formats._workbook) as parse:
        pd.testing.assert_frame_equal(read(path, sheet="data", header=2), COSTS)
    assert parse.call_count == 1


@pytest.mark.parametrize("name", ["a.csv", "timesheet.csv", "a.xlsx"])
def test_saved_options_that_do_not_suit_a_file_are_ignored(tmp_path, name):
    write = COSTS.to_csv if name.endswith("csv") else COSTS.to_excel
    write(tmp_path / name, index=False)
    found = read(tmp_path / name, sheet="data", header=2, decimal=",", encoding="cp1251")
    pd.testing.assert_frame_equal(found, COSTS)


def test_a_saved_sheet_is_kept_whatever_the_file_is_called(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "sheets.xlsx") as book:
        COSTS[:1].to_excel(book, sheet_name="old", index=False)
        rows = [["by item", "in euros"], ["item", "cost"], *COSTS.to_numpy()]
        pd.DataFrame(rows).to_excel(book, sheet_name="data", header=False, index=False)
    pd.testing.assert_frame_equal(read(path, sheet="data", header=2), COSTS)


@pytest.mark.parametrize(
    ("given", "message"), [({"sheet": "data"}, "no sheets"), ({"decimal": ","}, "contradicts")]
)
def test_an_option_given_to_the_command_is_never_ignored(tmp_path, given, message):
    COSTS.to_csv(path := tmp_path / "a.csv", index=False)
    with pytest.raises(td.DataError, match=message):
        read(path, given, sheet="data", header=1, decimal=",")
