from pathlib import Path

import pandas as pd
import pytest

from tests.cli.test_cli import SPEC, fails
from torchdemand.cli import main

pytestmark = pytest.mark.filterwarnings("default::torchdemand.errors.DataWarning")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("spec.toml").write_text(SPEC)


def test_a_failure_exits_non_zero_before_and_after_a_fit(frame, capsys, undrawn):
    frame.to_csv("sales.csv", index=False)
    main(["check", "spec.toml", "--out", "checks.csv"])
    assert set(pd.read_csv("checks.csv")["status"]) == {"pass"}
    main(["fit", "spec.toml", "--out", "run"])
    main(["check", "run"])
    assert "warn uncertainty" in capsys.readouterr().out
    assert "did not pass" in fails(capsys, "check run --strict")

    frame.assign(tv=frame["tv"] * (1 + 999 * (frame.index > 30))).to_csv("typo.csv", index=False)
    assert "did not pass" in fails(capsys, "check spec.toml --data typo.csv")
    assert "need a saved fit" in fails(capsys, "check spec.toml --holdout")


def test_further_tables_are_read_as_the_spec_says_where_that_suits_them(frame, undrawn):
    frame = frame.assign(region=frame["region"].str.replace("region", "Область"))
    options = 'encoding = "cp1251"\ndecimal = ","\nheader = 2\n[model]'
    Path("spec.toml").write_text(SPEC.replace("[model]", options))
    for name, rows in (("sales", frame), ("local", frame.assign(tv=1.234)[:3])):
        text = "Export\n" + rows.to_csv(index=False, sep="\t", decimal=",")
        Path(f"{name}.csv").write_bytes(text.encode("cp1251"))
    frame.assign(tv=1.234)[:3].to_csv("plain.csv", index=False)
    main(["fit", "spec.toml", "--out", "run"])
    for name in ("local", "plain"):
        main(["predict", "run", "--data", f"{name}.csv", "--out", f"{name}-out.csv"])
    pd.testing.assert_frame_equal(pd.read_csv("local-out.csv"), pd.read_csv("plain-out.csv"))


def test_init_pairs_impressions_with_their_costs_and_a_budget_takes_its_options(frame):
    frame = frame.assign(
        tv_impressions=100 * frame["tv"],
        video_reach=frame["social"],
        video_frequency=2.0 + frame.index % 3,
        video_cost=frame["social"] / 10,
        email_sends=frame["tv"][::-1].to_numpy(),
        revenue_per_order=2.0,
    ).rename(columns={"tv": "tv_spend", "sales": "orders"})
    frame.drop(columns="social").to_csv("sales.csv", index=False)
    main(["init", "sales.csv", "--model", "MarketingMix", "--force"])
    Path("spec.toml").write_text(
        Path("spec.toml").read_text().replace('"auto"', '"prior"\ndraws = 8')
    )
    main(["fit", "spec.toml", "--out", "run"])
    returns = pd.read_csv("run/roi.csv", index_col=0)
    assert returns["spend"].to_dict() == pytest.approx(
        {
            "tv_impressions": frame["tv_spend"].sum(),
            **frame[["video_cost", "search", "print"]].sum(),
        }
    )
    assert returns["contribution"].tolist() == pytest.approx((2 * returns["acquisitions"]).tolist())
    assert Path("run/frequency.png").exists()

    pd.DataFrame({"price": [frame["price"].min()]}).to_csv("controls.csv", index=False)
    options = (
        "--bound print 0 0 --bound tv_impressions+search 5e4 5e4 --unit-cost tv_impressions 0.02"
    )
    main(f"optimize run --total 5.1e4 {options} --controls controls.csv --schedule s.csv".split())
    assert pd.read_csv("s.csv").groupby("channel")["spend"].sum()["video_cost"] == pytest.approx(
        1e3
    )
