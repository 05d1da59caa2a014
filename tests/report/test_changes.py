import re
from html import unescape

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import torchdemand as td
from tests.helpers import chain, mix, quick, sales, var
from torchdemand.cli.commands import commands
from torchdemand.report.changes import Changes, Record


def record(concerns=(), **answers):
    rows = [("ROI", name, *figures) for name, figures in answers.items()]
    table = pd.DataFrame(rows, columns=["estimate", "subject", "mean", "lower", "upper"])
    return Record("the data", table, list(concerns))


def changes_in(path):
    listed = re.search('<div class="changes">(.*?)</div>', path.read_text("utf-8"), re.DOTALL)[1]
    return [unescape(each) for each in re.findall("<li>(.*?)</li>", listed)]


def test_a_change_is_judged_by_the_halves_of_the_intervals_that_face_each_other():
    last = record(["units"], a=(1, 0, 4), b=(1, 0, 4), c=(20, 17, 90), old=(1, 0, 2))
    now = record(["outliers"], a=(5.9, 1.9, 7), b=(6.1, 2.1, 7), c=(14, 0, 18), new=(1, 0, 2))
    changes = Changes(now, last)
    table = changes.table.set_index("subject")
    assert table["margin"][["a", "b", "c"]].tolist() == pytest.approx([5, 5, 5])
    verdicts = {"c": "clear", "b": "clear", "a": "within margin", "new": "new", "old": "gone"}
    assert list(table["verdict"].items()) == list(verdicts.items())
    said = " ".join(changes.sentences([]))
    for phrase in ("Of 3 estimates, 2 moved", "c fell from 20.00 to 14.00", "concern: outliers"):
        assert phrase in said


def test_point_estimates_get_no_verdict():
    changes = Changes(record(a=(3, np.nan, np.nan)), record(a=(1, np.nan, np.nan)))
    assert "cannot be told from chance" in changes.sentences([])[0]


@pytest.fixture(scope="module")
def mix_fit():
    return quick(*mix(sales(1)), draws=15)


def test_a_refit_is_compared_with_a_fit_its_folder_or_its_report(mix_fit, tmp_path):
    frame = sales(1)
    mix_fit.save(tmp_path / "last")
    mix_fit.report(tmp_path / "last.html")
    # The same sales for nine times the money, in one channel.
    refit = quick(*mix(frame.assign(search=9 * frame["search"])), draws=15)
    refit.report(tmp_path / "new.html", previous=mix_fit)
    said = changes_in(tmp_path / "new.html")
    assert said[0].startswith("Of 2 estimates, 1 moved") and "ROI of search fell" in said[1]

    refit.save(tmp_path / "new")
    for previous in ("last", "last.html"):
        arguments = ["report", str(tmp_path / "new"), "--previous", str(tmp_path / previous)]
        assert CliRunner().invoke(commands, arguments).exit_code == 0
        assert changes_in(tmp_path / "new" / "report.html")[:2] == said[:2]
    assert "The last report said" in changes_in(tmp_path / "new" / "report.html")[-1]
    assert pd.read_csv(tmp_path / "new" / "changes.csv")["verdict"][0] == "clear"


def test_a_wrong_previous_gets_an_error_and_keeps_the_page(mix_fit, tmp_path):
    page = tmp_path / "report.html"
    page.write_text("mine", encoding="utf-8")
    for previous, kind, message in (
        (page, td.DataError, "not a report"),
        (quick(*var(chain()), "proximal"), td.DataError, "share no estimate"),
        (3, TypeError, "a fit, its folder or its report"),
    ):
        with pytest.raises(kind, match=message):
            mix_fit.report(page, previous=previous)
    assert page.read_text("utf-8") == "mine"
