import ast
import re
from pathlib import Path

import pytest

import torchdemand as td
from torchdemand.cli import main


@pytest.mark.parametrize(
    ("content", "flags", "remedy"),
    [
        (b"a,b\n01/02/2024,1\n", "", "with --dayfirst or --monthfirst,"),
        (b"a,b\n25/02/2024,1\n", "--monthfirst", "contradict --monthfirst."),
        (b"header=\tb\n1,101\tx\n", "", "'header=' holds .* --decimal '.' or --decimal ','"),
        (b"x,y\na,b\n1,2\n3,4\n", "", "with --header."),
        (b"a,b\n1,2\n", "--header 9", "--header 9 is a blank row"),
        (b"a,b\n1,2\n", "--sheet one", "Leave out --sheet."),
        (b"a,b\n\x81,2\n", "", "with --encoding,"),
    ],
)
def test_a_remedy_is_a_flag_only_during_a_command(tmp_path, monkeypatch, content, flags, remedy):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TORCHDEMAND_DEBUG", "1")
    Path("t.csv").write_bytes(content)
    with pytest.raises(td.DataError, match=remedy):
        main(f"init t.csv --model MarketingMix {flags}".split())
    with pytest.raises(td.DataError, match="Leave out sheet="):
        td.read_table("t.csv", sheet="one")


def test_no_message_spells_out_an_option_that_has_a_flag():
    paths = list((Path(td.__file__).parent / "data").rglob("*.py"))
    assert paths
    spelt = [
        (path.name, node.value)
        for path in paths
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Constant)
        and re.search(r"\b(sheet|header|encoding|decimal|dayfirst)=", str(node.value))
    ]
    assert spelt == []
