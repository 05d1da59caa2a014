"""Fits of format version 1 keep the defaults that they were made with."""

import json
from pathlib import Path

import pandas as pd
import pytest

import torchdemand as td
from tests import helpers
from torchdemand.storage.folder import checksum

FIRST = Path(__file__).parents[1] / "saved_fits" / "v1" / "marketing_mix"


class HouseMix(td.MarketingMix):
    """A user's class, which relies on the defaults."""

    def __init__(self, panel, **options):
        super().__init__(panel, "sales", helpers.MEDIA, events={"fair": ["2023-03-01"]}, **options)


def arguments(folder):
    return json.loads((folder / "fit.json").read_text())["body"]["model"]["arguments"]


def test_the_old_defaults_are_written_in(tmp_path):
    assert "baseline" not in arguments(FIRST)
    td.load(FIRST).save(tmp_path)
    assert (helpers.PAPER | {"week_labels": "first"}).items() <= arguments(tmp_path).items()


def test_a_subclass_keeps_them_when_loaded_saved_again_and_rebuilt(tmp_path):
    frame = helpers.sales(1, 30).rename(columns={"week": "week_ending"})
    panel = td.Panel.from_frame(frame, time="week_ending")
    fit = helpers.quick(HouseMix(panel, **helpers.PAPER, week_labels="first"), panel)
    fit.save(tmp_path)
    manifest = json.loads((tmp_path / "fit.json").read_text())
    del manifest["body"]["model"]["arguments"]["options"]
    manifest |= {"version": 1, "body_sha256": checksum(manifest["body"])}
    (tmp_path / "fit.json").write_text(json.dumps(manifest))

    td.load(tmp_path).save(tmp_path / "again")
    loaded = td.load(tmp_path / "again")
    pd.testing.assert_frame_equal(loaded.predict(), fit.predict())
    assert list(loaded.model.rebuilt_on(panel).params) == list(fit.model.params)
    with pytest.warns(td.DataWarning, match="Which is it"):  # new models have today's defaults
        new = HouseMix(td.Panel.from_frame(helpers.sales(1, 30), time="week"))
    assert "baseline" in new.terms
