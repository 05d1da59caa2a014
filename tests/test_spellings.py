"""`by=` and `promotions=` are spelt in one way everywhere, beside their older spellings."""

import inspect

import numpy as np
import pandas as pd
import pytest

import torchdemand as td
from tests import helpers
from torchdemand.data.arguments import by_columns

pytestmark = pytest.mark.filterwarnings("ignore::torchdemand.errors.DataWarning")


def public_signatures():
    """The arguments of every public function, constructor and method."""
    packages = [td, *filter(inspect.ismodule, (getattr(td, name) for name in td.__all__))]
    for name, value in ((x, getattr(each, x)) for each in packages for x in each.__all__):
        members = vars(value).items() if inspect.isclass(value) else [("", value)]
        for member, function in members:
            if inspect.isfunction(function) and (member == "__init__" or member[:1] != "_"):
                yield f"{name}.{member}".strip("."), set(inspect.signature(function).parameters)


def test_wherever_an_older_spelling_is_taken_so_is_the_common_one():
    found = dict(public_signatures())
    # A constructor's by_group changes the model, and a waterfall's promotion is one row's label.
    splits = {k for k, x in found.items() if x & {"by_group", "by_period"} and "__init__" not in k}
    marked = {k for k, x in found.items() if "promotion" in x} - {"plot_waterfall"}
    assert splits >= {"roi", "elasticities"} and marked >= {"SparseDemand.__init__"}
    assert [name for name in splits if "by" not in found[name]] == []
    assert [name for name in marked if "promotions" not in found[name]] == []


def test_promotions_is_the_newer_name_of_promotion():
    frame = helpers.deals()
    older = helpers.sparse(frame, features=["brand"])[0]
    newer = helpers.sparse(frame, features=["brand"], promotion=None, promotions="deal")[0]
    assert newer.promotion == older.promotion == ["deal"] and newer.columns == older.columns
    with pytest.raises(ValueError, match="not both"):
        helpers.sparse(frame, promotions="deal")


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


@pytest.mark.parametrize("by", ["group", ["store", "product"]])
def test_elasticities_by_store(system, by):
    found = td.analysis.elasticities(system, by=by)
    assert "group" in found and found.equals(td.analysis.elasticities(system, by_group=True))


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
