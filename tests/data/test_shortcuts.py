"""Reading's shortcuts give the table, the error and the warnings that reading every cell gives."""

import random
import warnings

import pandas as pd
import pytest

import torchdemand as td
from torchdemand.data import dates
from torchdemand.data.files import charsets, distinct, formats, numbers

WEEKS = pd.date_range("2024-01-01", periods=12, freq="7D")
FORMS = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%Y%m%d", "%d %b %Y", "%y.%m.%d", "%Y-%m-%d 09:30"]
KINDS = [
    *(list(WEEKS.strftime(form)) for form in FORMS),
    ["01/02/2024", "03/04/2024"],
    [str(45292 + 7 * week) for week in range(12)],
    ["0", "1", "-7", "120", "45000"],
    ["0.5", "12.25", "-3.0", "7", "1.5e-07", "0.30000000000000004", "2E+10"],
    ["1.234", "1.234", "12.500", "999"],
    ["1.234", "2.500"],
    ["0.30000000000000004", "-12.5", "0", "10.05"],
    ["1,5", "1.234,5", "7"],
    ["123456789012345678", "9007199254740993", "5"],
    ["12%", "0.5%"],
    ["$1,200", "($3.50)"],
    ["yes", "No", "TRUE"],
    ["p1", "Süd", "Oats, 12 oz", "NA"],
]
STRAYS = [
    *["", "", " ", "NA", "nan", "None", "#N/A", "Total", "kg", "x", "-", ".", "#DIV/0!", "a\nb"],
    *["007", "-007", "00.5", "12E3", "1e5", "1e+400", "+5", "-0", "5.", ".5", "inf", " 3 ", "0x1F"],
    *["1.234", "1,234", "1 234", "1.2.3", "１２", "1" * 16, "9" * 19, "5\n", "3-", "1_0"],
    *["1/2", "--1", "-.5", "0.", "00", "1..", "9" * 17, "1" + "0" * 18],
    *["2024-02-30", "0024-01-01", "9999-12-31", "13/13/2024", "2024-01-01 25:00"],
]


def random_file(seed):
    """Clean columns, some with a stray cell or two, and options for `read_table`."""
    rng = random.Random(seed)
    names = rng.sample(["week", "date", "store", "units", "price"], rng.randint(1, 3))
    rows, columns = rng.choice([1, 4, 30, 130]), {}
    for name in names:
        kind = rng.choice(KINDS)
        columns[name] = cells = rng.choices(kind, k=rows)
        for _ in range(rng.choice([0, 0, 1, 2])):
            stray = rng.choice(STRAYS)
            for row in rng.choices([0, rows - 1, *range(rows)[::7]], k=rng.choice([1, 1, 4])):
                cells[row] = stray
    text = pd.DataFrame(columns).to_csv(index=False, sep=rng.choice(",,;\t"))
    if rng.random() < 0.1:
        at = rng.randrange(len(text))
        text = text[:at] + rng.choice(['"', ',"', "\n", "\x1a", "\0"]) + text[at:]
    options = [{"decimal": ","}, {"decimal": "."}, {"dayfirst": True}, {"dayfirst": False}]
    options += [{"text": names[:1]}, {"dates": names[:1]}, *[{}] * 12]
    encoding = rng.choice([*["utf-8"] * 8, "utf-8-sig", "cp1252"])
    return text.encode(encoding, "replace"), rng.choice(options)


def outcome(path, options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            table = td.read_table(path, **options)
            # As text, which keeps every digit and the sign of a zero.
            found = repr((table.index, [(x.name, x.dtype, x.tolist()) for _, x in table.items()]))
        except td.DataError as error:
            found = str(error)
    return found, [str(each.message) for each in caught]


def forgo_shortcuts(patch):
    patch.setattr(charsets, "_is_plain_utf8", lambda content: False)
    patch.setattr(distinct, "_has_many_repeats", lambda column: False)
    patch.setattr(numbers, "_SIMPLE", "never a number")
    patch.setattr(numbers, "_is_digits_and_marks", lambda text: False)
    patch.setattr(numbers, "_FIRST_CELLS", 10**9)
    patch.setattr(dates, "_fails_on_first_cell", lambda text, form: False)
    patch.setattr(formats, "_has_line_break", lambda column: True)


def test_shortcuts_change_nothing(tmp_path, monkeypatch):
    path = tmp_path / "a.csv"
    for seed in range(40):
        content, options = random_file(seed)
        path.write_bytes(content)
        with monkeypatch.context() as patch:
            # Every third file is read as if no cell came twice.
            patch.setattr(distinct, "_SAMPLE", 10**9 if seed % 3 else 0)
            patch.setattr(distinct, "_MOST_DISTINCT", -1)
            fast = outcome(path, options)
            forgo_shortcuts(patch)
            assert fast == outcome(path, options), (seed, content, options)


@pytest.mark.parametrize("stray", sorted(set(STRAYS)))
def test_a_late_stray_among_simple_numbers_is_seen(monkeypatch, stray):
    def reading():
        found = numbers.NumberText(
            pd.Series([*map(str, range(150)), stray], dtype="string[pyarrow]")
        )
        return {mark: repr(found.values(mark).tolist()) for mark in found.marks}

    fast = reading()
    forgo_shortcuts(monkeypatch)
    assert fast == reading()


def test_a_repeated_stray_is_counted_and_placed_by_its_rows(tmp_path):
    cells = ["5"] * 30
    cells[7] = cells[20] = "#REF!"
    (path := tmp_path / "a.csv").write_text("\n".join(["units", *cells]))
    with pytest.warns(td.DataWarning, match=r"index 7,? (and )?20"):
        assert td.read_table(path)["units"].tolist() == cells
