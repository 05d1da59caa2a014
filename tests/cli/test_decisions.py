from pathlib import Path

import pandas as pd
import pytest

import torchdemand as td
from tests.analysis.promotion.test_promotions import retailer
from tests.cli.test_cli import fails
from torchdemand.analysis import PriceRules, optimize_prices, optimize_promotions
from torchdemand.cli import main

SPEC = """
[data]
path = "sales.csv"
time = "week"
group = "store"
item = "item"

[model]
name = "DemandSystem"
units = "units"
price = "price"
controls = ["feature"]

[fit]
warmup = 40
draws = 30

[rules]
max_change = 0.2
endings = [0.29, 0.79]

[promotions]
offers = [0.1, { discount = 0.2, feature = 1, cost = 50 }]
slots = 1
min_gap = 2
"""
COSTS = pd.DataFrame({"store": [1, 1, 2, 2], "item": list("abab"), "cost": [1.2, 1.3, 1.4, 1.5]})
pytestmark = pytest.mark.filterwarnings(
    "ignore::torchdemand.errors.ConvergenceWarning", "ignore:Far outside|The data says little"
)


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("shop")
    retailer(0.25)[0].panel.to_frame().to_csv(folder / "sales.csv", index=False)
    COSTS.to_csv(folder / "costs.csv", index=False)
    (folder / "spec.toml").write_text(SPEC)
    main(["fit", str(folder / "spec.toml"), "--out", str(folder / "run")])
    return folder


@pytest.fixture
def fit(fitted, monkeypatch):
    monkeypatch.chdir(fitted)
    return td.load("run")


def run(command):
    main([*command.split(), "--costs", "costs.csv", "--force"])


def test_a_fit_keeps_its_rules_and_another_spec_replaces_them(fit, capsys):
    run("optimize run --shelf shelf.csv --frontier frontier.csv")
    rules = PriceRules(max_change=0.2, endings=[0.29, 0.79])
    wanted = optimize_prices(fit, COSTS, rules=rules).shelf
    pd.testing.assert_frame_equal(pd.read_csv("shelf.csv"), wanted)
    assert set(wanted["price"].round(2)) <= {3.29, 3.79, 4.29, 4.79}
    assert pd.read_csv("frontier.csv")["units"].is_monotonic_increasing
    assert "chance of a loss" in capsys.readouterr().out

    Path("other.toml").write_text(SPEC.replace("max_change = 0.2", "max_change = 0.01"))
    run("optimize run --spec other.toml --shelf shelf.csv")
    assert (pd.read_csv("shelf.csv")["change"] == 0).all()
    Path("other.toml").write_text(SPEC.replace("max_change", "max_chnge"))
    assert "'max_change'" in fails(capsys, "optimize run --costs costs.csv --spec other.toml")


def test_promotions_and_the_calendar_are_those_of_the_library(fit):
    run("promotions run --by item --out effects.csv")
    wanted = td.analysis.promotion_effects(fit, COSTS).by("item")
    pd.testing.assert_frame_equal(pd.read_csv("effects.csv", index_col=0), wanted)

    run("calendar run --periods 6 --out calendar.csv")
    offers = [0.1, {"discount": 0.2, "feature": 1, "cost": 50}]
    wanted = optimize_promotions(fit, COSTS, 6, offers, slots=1, min_gap=2).calendar
    assert len(wanted) > 1
    pd.testing.assert_frame_equal(pd.read_csv("calendar.csv"), wanted)


def test_the_report_writes_every_plan(fit):
    run("report run")
    for name in ("price_changes", "price_frontier", "promotion_effects", "promotion_calendar"):
        assert len(pd.read_csv(f"run/{name}.csv")) > 0
