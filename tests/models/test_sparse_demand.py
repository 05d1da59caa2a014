from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torchdemand as td
from tests.helpers import deals, sparse
from torchdemand.cli import main
from torchdemand.core.component import copy_of
from torchdemand.inference.penalized.selection import fold_labels

A, N = td.analysis, td.penalties


def fitted(frame, arguments=None, **options):
    return td.fit(*sparse(frame, **(arguments or {})), progress=False, **options)


def dummies(frame):
    return pd.get_dummies(
        frame[["store", "brand"]].astype(str), drop_first=True, dtype=float
    ).assign(one=1.0)


@pytest.mark.parametrize(
    "options",
    [{}, {"criterion": "bic"}, {"split": "forward"}, {"split": "week", "method": "proximal"}],
    ids=str,
)
def test_selection_finds_the_true_predictors(options):
    fit = fitted(deals(6, 3, 100), {"penalty": N.AlphaNorm([0.1, 0.5])}, **options)
    table = A.coefficients(fit)["mean"]
    assert fit.diagnostics.converged
    assert table["log price"] == pytest.approx(-2, abs=0.2)
    assert table["deal"] == pytest.approx(0.3, abs=0.08)
    assert abs(table.get("weather", 0)) < 0.02
    assert A.selection_path(fit).groupby("alpha")["chosen"].sum().sum() == 1


def test_coefficients_are_least_squares_in_original_units_when_unpenalised_or_refitted():
    frame = deals().assign(weather=lambda f: 1e6 + 1e3 * f["weather"])
    design = dummies(frame).assign(
        price=np.log(frame["price"]), weather=frame["weather"] - 1e6, deal=frame["deal"]
    )
    exact = pd.Series(np.linalg.lstsq(design, np.log(frame["units"]))[0], design.columns)
    every = ["price", "store", "brand", "deal"]
    for fit in (
        fitted(frame, {"penalty": N.L1(1e-3), "fixed_effects": False}, refit=True),
        fitted(frame, {"penalty": N.L1(0.0), "unpenalized": every, "fixed_effects": False}),
    ):
        table = A.coefficients(fit)["mean"]
        np.testing.assert_allclose(
            table[["log price", "weather", "deal"]], exact[["price", "weather", "deal"]], rtol=1e-5
        )
        predicted = fit.predict(frame)
        np.testing.assert_allclose(np.log(predicted["median"]), design @ exact, atol=1e-6)
        first = table[["(intercept)", "log price", "weather", "deal"]] @ [
            1,
            np.log(frame["price"][0]),
            *frame.loc[0, ["weather", "deal"]],
        ]
        assert first + table.get("store=1", 0) + table.get("brand=b1", 0) == pytest.approx(
            np.log(predicted["median"][0])
        )
        assert (frame["units"] / predicted["mean"]).mean() == pytest.approx(1, abs=0.002)


def test_interactions_give_an_elasticity_per_brand_and_signs_hold():
    frame = deals(6, 3, 100)
    frame["units"] *= np.where(frame["brand"] == "b3", frame["price"] ** -1.5, 1) * np.exp(
        0.1 * frame["weather"]
    )
    fit = fitted(
        frame, {"interactions": [("price", "brand"), ("deal", "brand")], "signs": {"weather": "-"}}
    )
    table = A.elasticities(fit)
    assert list(table.columns) == ["item", "price_of", "mean", "lower", "upper"]
    np.testing.assert_allclose(table["mean"], [-2, -2, -3.5], atol=0.3)
    assert "weather" not in A.coefficients(fit).index


def test_constant_and_duplicate_columns_change_nothing():
    frame, penalty = deals().assign(same=0.1, copy=lambda f: f["deal"]), {"penalty": N.L1(0.05)}
    plain = fitted(frame, penalty)
    padded = fitted(
        frame, penalty | {"features": ["store", "brand", "weather", "deal", "same", "copy"]}
    )
    np.testing.assert_allclose(padded.predict()["median"], plain.predict()["median"], rtol=1e-6)


def test_an_unseen_level_falls_back_to_the_baseline():
    frame = deals()
    fit = fitted(frame, {"unpenalized": ["store"], "fixed_effects": False})
    with pytest.warns(td.DataWarning, match="'store' holds 99"):
        new = fit.predict(frame[:5].assign(store=99))
    assert new["store"].tolist() == [99] * 5
    np.testing.assert_allclose(new["mean"], fit.predict(frame[:5])["mean"])


def test_an_all_zero_solution_warns_and_wrong_methods_say_what_to_use():
    with pytest.warns(td.DataWarning, match="Every penalised coefficient is zero"):
        fitted(deals(), {"penalty": N.L1(1e9), "unpenalized": ["price"]})
    with pytest.raises(ValueError, match="Use 'coordinate' or 'proximal'"):
        fitted(deals(), method="hmc")
    with pytest.raises(ValueError, match="Use 'proximal'"):
        fitted(deals(), {"penalty": N.GroupLasso()}, method="coordinate")


class Soft:
    def value(self, x):
        return 0.2 * x.abs().sum()

    def prox(self, x, step):
        return torch.nn.functional.softshrink(x, 0.2 * step)


def test_a_users_penalty_is_two_methods(tmp_path):
    ours, theirs = (
        fitted(deals(), {"penalty": penalty, "unpenalized": ["price"]})
        for penalty in (N.L1(0.2), Soft())
    )
    theirs.save(tmp_path)
    np.testing.assert_allclose(
        td.load(tmp_path).predict()["mean"], ours.predict()["mean"], rtol=1e-6
    )


def test_a_hand_written_loop_reaches_the_same_objective():
    model, panel = sparse(deals(), penalty=N.L1(0.2))
    optimizer = td.inference.ProximalGradient(copy_of(model).parameters())
    assert optimizer.param_groups[0]["params"][-1].penalty is not None
    optimizer = td.inference.ProximalGradient(model.parameters())
    for _ in range(150):
        objective = optimizer.step(lambda: model.loss(panel))
    assert objective.item() == pytest.approx((model.loss(panel) + model.penalty()).item())
    assert objective.item() == pytest.approx(
        td.fit(model, panel, progress=False).diagnostics.objective, rel=1e-6
    )


def test_folds_keep_groups_whole_and_time_in_order():
    frame = deals(6)
    panel, rows = sparse(frame)[1], np.arange(len(frame))
    assert (
        pd.Series(fold_labels(panel, rows, "store", 3)).groupby(frame["store"]).nunique() == 1
    ).all()
    forward = pd.Series(fold_labels(panel, rows, "forward", 3)).groupby(frame["week"]).first()
    assert forward.tolist() == np.repeat(range(4), 15).tolist()


def test_lift_is_recovered_split_and_explained():
    simulation = td.simulate.promotions()
    lift = A.promotion_lift(
        fitted(simulation.frame, {"base_price": "base_price"}), replicates=60, level=0.99
    )
    brands, overall = lift.by("brand"), lift.by().iloc[0]
    assert simulation.truth["lift"].between(brands["lift_lower"], brands["lift_upper"]).all()
    np.testing.assert_allclose(np.log(brands["promotion"]), np.linspace(0.1, 0.5, 6), atol=0.1)
    np.testing.assert_allclose(brands["discount"] * brands["promotion"], brands["lift"])
    assert lift.rows["incremental"].sum() == pytest.approx(overall["incremental"])
    assert len(lift.rows) == simulation.frame["deal"].sum()
    assert lift.by(simulation.frame["week"] > 50)["units"].sum() == pytest.approx(overall["units"])
    assert lift.drivers()["mean"]["discount depth"] == pytest.approx(2, abs=0.4)
    assert td.report.plot_lift(lift).axes[0].lines[-1].get_xdata()[0] == overall["lift"]


def test_rows_without_a_baseline_are_left_out_of_lift():
    frame = deals()
    frame.loc[frame["brand"] == "b2", "deal"] = 1
    with pytest.warns(td.DataWarning, match="always promoted at 'b2'"):
        assert list(A.promotion_lift(fitted(frame), replicates=2).by("brand").index) == ["b1", "b3"]


@pytest.mark.filterwarnings("default")
@pytest.mark.needs("dominicks_oj")
def test_orange_juice_from_the_command_line(shared_data, tmp_path, capsys):
    sales = td.read_table(shared_data / "dominicks_oj" / "sales.csv.gz")
    sales[sales["store"] < 12].to_csv(tmp_path / "some.csv", index=False)
    spec = Path(__file__).parents[2] / "examples" / "orange_juice.toml"
    main(["fit", str(spec), "--data", str(tmp_path / "some.csv"), "--out", str(tmp_path / "run")])
    assert "log price" in capsys.readouterr().out
    assert pd.read_csv(tmp_path / "run" / "lift.csv")["lift_lower"].item() > 1


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("price", [1.0, 3.99])
def test_a_column_that_varies_by_rounding_alone_has_no_effect(price, dtype):
    frame = deals()
    # Rounding that follows the sales, so that a penalty would select it.
    high = frame["units"] > frame["units"].median()
    frame["price"] = np.where(high, np.nextafter(dtype(price), dtype(9)), dtype(price))
    frame["weather"] = np.where(high, np.nextafter(0.3, 1), 0.3)
    with pytest.warns(td.DataWarning, match="never varies over time for products"):
        fit = fitted(frame, {"interactions": [("price", "brand")]})
        exact = fitted(
            frame.assign(price=price, weather=0.3), {"interactions": [("price", "brand")]}
        )
    with pytest.warns(td.DataWarning, match="Far outside"):
        ours, theirs = (each.predict(frame.assign(price=price + 0.01)) for each in (fit, exact))
    np.testing.assert_allclose(ours["mean"], theirs["mean"], rtol=0.02)


def test_a_price_that_falls_only_on_deal_cannot_be_told_from_it():
    frame = deals().assign(price=lambda f: np.where(f["deal"], 2.99, 3.99))
    with pytest.warns(td.DataWarning, match="always moves together with 'deal'"):
        fit = fitted(frame)
    with pytest.warns(td.DataWarning, match="Use its total alone"):
        A.promotion_lift(fit, replicates=2)


def test_promotions_may_be_a_name_or_a_list_and_keeps_its_older_spelling():
    panel = td.Panel.from_frame(deals(), time="week", group="store", item="brand")
    for given in ({"promotions": "deal"}, {"promotions": ["deal"]}, {"promotion": "deal"}):
        model = td.SparseDemand(panel, "units", "price", **given)
        assert model.promotion == ["deal"]
        assert "deal" in model.columns
    with pytest.raises(ValueError, match="not both"):
        td.SparseDemand(panel, "units", "price", promotions="deal", promotion="deal")
