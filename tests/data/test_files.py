import pandas as pd
import pytest

import torchdemand as td

TABLE = pd.DataFrame({"region": ["NA", "Süd"], "week": [1, 2], "sales": [1.5, None]})


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.csv", lambda path: TABLE.to_csv(path, index=False, na_rep="NA")),
        ("a.csv", lambda path: TABLE.to_csv(path, index=False, sep=";", encoding="cp1252")),
        ("a.csv.gz", lambda path: TABLE.to_csv(path, index=False, encoding="utf-8-sig")),
        ("a.tsv", lambda path: TABLE.to_csv(path, index=False, sep="\t")),
        ("a.txt", lambda path: TABLE.to_csv(path, index=False, sep="\t", encoding="utf-16")),
        ("a.xlsx", lambda path: TABLE.to_excel(path, index=False)),
        ("a.parquet", lambda path: TABLE.set_index("region").to_parquet(path)),
    ],
)
def test_every_format_gives_the_same_table(tmp_path, name, write):
    write(tmp_path / name)
    pd.testing.assert_frame_equal(td.read_table(tmp_path / name), TABLE)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.csv", b"", "Cannot read"),
        ("a.csv", b"x,y\n", "no data rows"),
        ("a.csv", b"x,x\n1,2\n", "more than one column"),
        ("a.csv", b"x,y\n1,2,3\n2,3,4\n", "more fields"),
        ("a.xlsx", b"not a workbook", "Cannot read"),
        ("a.csv.gz", b"\x1f\x8b\x08", "Cannot read"),
    ],
)
def test_unreadable_files_name_the_cause(tmp_path, name, content, cause):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(td.DataError, match=cause):
        td.read_table(tmp_path / name)
