import numpy as np
import pytest

import torchdemand as td
from tests.analysis.experiments import geo

pytestmark = pytest.mark.filterwarnings("ignore::torchdemand.errors.DataWarning")
NOISE = np.where(np.arange(16) % 2, 0.08, 0.02)[:, None]
SALES = geo.regions(noise=NOISE, drift=0)
PANEL = geo.panel_of(SALES[:, :70])


def designed(**options):
    return td.design_experiment(PANEL, "sales", **{"periods": 6, "seed": 0} | options)


def test_a_design_takes_quiet_regions_at_random_and_its_seed_repeats_it():
    designs = [designed(treated=3, seed=seed) for seed in (None, 1, 2, 3)]
    assert all(region % 2 == 0 for each in designs for region in each.treated)
    assert len({tuple(each.treated) for each in designs}) > 1
    assert designed(treated=3, seed=designs[0].seed).treated == designs[0].treated


def test_the_promised_power_is_the_real_one():
    found, runs = [], 60
    for seed in range(runs):
        sales = geo.regions(seed, noise=NOISE, drift=0)
        design = td.design_experiment(geo.panel_of(sales[:, :70]), "sales", 6, 3, seed=seed)
        sales[design.treated, 70:] *= 1 + design.detectable_lift
        found.append(geo.measured(sales, treated=design.treated, level=0.9).table.loc["lift"])
    assert np.mean([x["lower"] > 0 for x in found]) == pytest.approx(
        0.8, abs=3 * (0.16 / runs) ** 0.5
    )
    assert design.power.loc[(3, 6), "power"] == pytest.approx(0.8)
    assert design.power.loc[3, "detectable_lift"].is_monotonic_decreasing


@pytest.mark.parametrize("seed", range(4))
def test_limits_hold(seed):
    near = {region: [region + 1, region + 2] for region in range(14)}
    limits = {"must_treat": [5], "never_treat": [0, 8], "neighbours": near, "max_share": 0.17}
    design = designed(treated=3, seed=seed, **limits)
    assert 5 in design.treated and not {0, 8} & set(design.treated) and len(design.treated) == 3
    gaps = np.abs(np.subtract.outer(design.treated, design.treated + design.controls))
    assert not np.isin(gaps[:, np.array(design.treated + design.controls) < 15], [1, 2]).any()
    assert SALES[design.treated, :70].sum() / SALES[:, :70].sum() < 0.171


def test_a_lift_takes_the_fewest_regions_that_detect_it():
    design = designed(lift=designed(treated=3).detectable_lift * 1.001)
    assert 1 < len(design.treated) <= 3 and len(designed(lift=-0.3).treated) == 1
    with pytest.warns(td.DataWarning, match="power of only"):
        designed(lift=0.001)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Give treated"),
        ({"treated": 16}, "No 16 of the 16"),
        ({"treated": 3, "max_share": 0.01}, "No 3 of"),
        ({"treated": 1, "must_treat": [1, 2]}, "No 1 of"),
        ({"treated": 2, "must_treat": [1], "never_treat": [1]}, "must_treat names 1"),
        ({"treated": 2, "must_treat": [1, 2], "neighbours": [(1, 2)]}, "No 2 of"),
        ({"treated": 2, "neighbours": [1, 2]}, "pairs"),
        ({"treated": 2, "max_share": 20}, "a share"),
        ({"treated": 2, "periods": 60}, "cannot be rehearsed"),
        ({"treated": 2, "channel": "tv"}, "need fit"),
        ({"lift": -2}, "lift must"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        designed(**options)
