"""`by=` and `promotions=` are spelt in one way everywhere, beside their older spellings."""

import numpy as np
import pandas as pd
import pytest

import torchdemand as td
from tests import helpers
from torchdemand.data.arguments import by_columns

pytestmark = pytest.mark.filterwarnings("ignore::torchdemand.errors.DataWarning")


@pytest.fixture(scope="module")
def mix():
    return helpers.quick(*helpers.mix(helpers.sales()), "map")


@pytest.fixture(scope="module")
def system():
    return helpers.quick(*helpers.system(helpers.shelf()), "gibbs")


@pytest.mark.parametrize("by", ["group", "region", ["region", "channel"]])
@pytest.mark.parametrize("analysis", [td.analysis.roi, td.analysis.marginal_roi])
def test_returns_by_region(mix, analysis, by):
    pd.testing.assert_frame_equal(analysis(mix, by=by), analysis(mix, by_group=True))


def test_a_budget_by_region_and_period(mix):
    found = td.analysis.optimize_budget(mix, periods=2, by=["group", "week"])
    wanted = td.analysis.optimize_budget(mix, periods=2, by_group=True, by_period=True)
    assert {"group", "week"} < set(found.allocation) and found.allocation.equals(wanted.allocation)


@pytest.mark.parametrize("analysis", [td.analysis.contributions, td.analysis.forecast])
def test_totals_by_a_key_or_a_level_of_the_tree(system, analysis):
    by_name = analysis(system, by=["week", "store", "product"])
    pd.testing.assert_frame_equal(analysis(system, by=["time", "group", "item"]), by_name)
    category = helpers.shelf().groupby("product")["category"].first()
    rows = by_name.reset_index()
    wanted = rows.groupby(rows["product"].map(category).astype(str))["mean"].sum()
    found = analysis(system, by="category").reset_index().groupby("category")["mean"].sum()
    np.testing.assert_allclose(found, wanted, rtol=1e-4)
    assert analysis(system, by="chain")["mean"].sum() == pytest.approx(wanted.sum(), rel=1e-4)


def test_a_split_that_a_table_cannot_give_is_refused(mix):
    with pytest.raises(ValueError, match="Unknown label in by 'week'"):
        td.analysis.roi(mix, by="week")
    with pytest.raises(ValueError, match="Unknown label in by 'time'"):
        mix.forecast(by="time", sum_periods=True)


def test_a_column_keeps_its_name_even_if_that_is_one_of_the_words():
    frame = helpers.shelf().rename(columns={"product": "group"})
    panel = td.Panel.from_frame(frame, "week", "store", "group")
    assert by_columns(panel, ["group", "store", "item"], panel.keys) == ["group", "store"]
