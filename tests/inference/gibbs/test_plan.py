"""Which models get the exact Gibbs blocks, and the reasons that the others are given."""

import pandas as pd
import pytest

import torchdemand as td
from tests import helpers
from torchdemand.inference.anatomy import Anatomy
from torchdemand.inference.gibbs.plan import gibbs_obstacles

M, P = td.modules, td.priors


def test_a_threshold_model_without_an_intercept_is_told_so():
    panel = helpers.threshold(helpers.brands(2, 30))[1]
    price = M.SmoothTransition("price", traits=pd.DataFrame())
    terms = {"price": price, "season": M.CyclicSeason()}
    model = td.Model(panel, M.Gaussian("units", log=True), terms)
    assert gibbs_obstacles(Anatomy(model, panel)) == ["the model has no intercept term"]


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda term: None, None),
        (lambda term: term.cluster.copy_(term.cluster.roll(1)), "a separate baseline for each"),
        (lambda term: setattr(term.shared, "fixed", False), "are not fixed before sampling"),
    ],
    ids=["as built", "other clusters", "free scales"],
)
def test_a_baseline_is_whitened_only_with_fixed_scales_and_the_equations_clusters(change, reason):
    model, panel = helpers.moving_system(helpers.shelf(4, 30))
    change(*model.terms_with("process").values())
    found = gibbs_obstacles(Anatomy(model, panel))
    assert [reason in each for each in found] == ([True] if reason else [])
