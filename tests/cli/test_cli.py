import subprocess
import sys
import warnings
from pathlib import Path

import pandas as pd
import pytest

import torchdemand as td
from tests.helpers import deals, sales
from torchdemand import models
from torchdemand.cli import main
from torchdemand.cli.commands import commands
from torchdemand.cli.spec import Spec

SPEC = """
[data]
path = "sales.csv"
time = "week"
group = "region"

[model]
name = "MarketingMix"
target = "sales"
media = ["tv", "search"]
baseline = "fixed"
priors = { "decay[tv]" = { type = "Beta", a = 9000, b = 1000 } }

[fit]
method = "map"
starts = 1
"""


@pytest.fixture
def folder(frame, tmp_path, monkeypatch, undrawn):
    frame.to_csv(tmp_path / "sales.csv", index=False)
    (tmp_path / "spec.toml").write_text(SPEC)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def fails(capsys, command):
    capsys.readouterr()
    with pytest.raises(SystemExit) as stop:
        main(command.split())
    assert stop.value.code != 0
    (line,) = capsys.readouterr().err.splitlines()
    return line


@pytest.mark.filterwarnings("default::torchdemand.errors.DataWarning")
def test_fit_then_predict_and_never_overwrite_without_force(folder, frame, capsys):
    fit, predict = "fit spec.toml --out run", "predict run --data sales.csv --out p.csv"
    main(fit.split())
    main(predict.split())
    saved = td.load("run")
    assert saved.summary()["mean"]["media.adstock.decay[tv]"] == pytest.approx(0.9, abs=0.01)
    pd.testing.assert_series_equal(pd.read_csv("p.csv")["mean"], saved.predict(frame)["mean"])
    pd.testing.assert_frame_equal(pd.read_csv("run/roi.csv", index_col=0), td.analysis.roi(saved))
    for command, path in ((fit, Path("run/fit.json")), (predict, Path("p.csv"))):
        path.write_text("precious")
        assert "--force" in fails(capsys, command)
        assert path.read_text() == "precious"
        main([*command.split(), "--force"])
        assert path.read_text() != "precious"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"tv", ', '"tvv", ', "'tvv' is missing from the table. Did you mean 'tv'?"),
        ("target", "targt", "Did you mean 'target'?"),
        ('target = "sales"', "", "needs 'target'"),
        ("MarketingMix", "MarketingMax", "Did you mean 'MarketingMix'?"),
        ("sales.csv", "other.csv", "no file"),
        ("starts", "start", "Did you mean 'starts'?"),
        ("[fit]", "[fit", "not valid TOML"),
        ("starts = 1", 'device = "mps"', "no float64"),
        ("starts = 1", 'device = "gpu"', "Unknown device 'gpu'"),
    ],
)
def test_a_bad_spec_prints_one_line_and_writes_nothing(folder, capsys, old, new, message):
    Path("spec.toml").write_text(SPEC.replace(old, new))
    assert message in fails(capsys, "fit spec.toml --out run")
    assert not Path("run").exists()


@pytest.mark.filterwarnings("default::torchdemand.errors.DataWarning")
def test_a_figure_that_fails_midway_leaves_no_part_of_a_file(folder, capsys, monkeypatch):
    def half_saved(image, *_, **__):
        image.write_bytes(b"half") if isinstance(image, Path) else image.write(b"half")
        raise OSError("no space left")

    monkeypatch.setattr("matplotlib.figure.Figure.savefig", staticmethod(half_saved))
    with pytest.raises(SystemExit):
        main(["fit", "spec.toml", "--out", "run"])
    assert "error: no space left" in capsys.readouterr().err
    assert not list(folder.glob("run/*.png"))


@pytest.mark.filterwarnings("default::torchdemand.errors.DataWarning")
def test_a_spec_matches_columns_despite_case_and_spaces(folder, frame):
    renamed = frame.rename(columns={"tv": " T V", "week": "Week"})
    renamed.to_csv("sales.csv", index=False, sep=";", decimal=",", date_format="%d.%m.%Y")
    main(["fit", "spec.toml", "--out", "run"])
    renamed[:1].to_csv("next.csv", index=False, date_format="%d/%m/%Y")
    main(["predict", "run", "--data", "next.csv", "--out", "p.csv"])
    assert pd.read_csv("p.csv")["mean"][0] == pytest.approx(
        td.load("run").predict(frame[:1])["mean"][0]
    )


@pytest.mark.filterwarnings("ignore:The carry-over")
def test_optimize_writes_a_plan_within_its_bounds(folder, capsys):
    main(["fit", "spec.toml", "--out", "run"])
    bounds = "--bound tv 0 5e4 --bound search 0 1e6"
    main(f"optimize run --total 2e5 {bounds} --out plan.csv".split())
    assert pd.read_csv("plan.csv")["spend"].sum() == pytest.approx(2e5)
    assert pd.read_csv("plan.csv")["spend"][0] <= 5e4 + 1e-6
    assert "--max-average-change does not" in fails(capsys, "optimize run --max-average-change 1")


@pytest.mark.filterwarnings("default::torchdemand.errors.DataWarning")
def test_optimize_and_report_advise_the_same_prices(folder, capsys):
    panel = td.Panel.from_frame(deals(), time="week", group="store", item="brand")
    model = td.SparseDemand(panel, "units", "price", ["store", "brand", "deal"])
    fit, costs = td.fit(model, panel, progress=False), pd.Series(0.5, panel.items)
    fit.save("run")
    costs.rename_axis("Brand").rename("Cost").to_csv("costs.csv")
    assert "needs --costs" in fails(capsys, "optimize run")
    main(
        [
            "optimize",
            "run",
            "--costs",
            "costs.csv",
            "--max-average-change",
            "0",
            "--out",
            "p.csv",
        ]
    )
    main(["report", "run", "--costs", "costs.csv"])
    # Every price would run to its lower limit, so the report holds the average.
    expected = td.analysis.optimize_prices(fit, costs, max_average_change=0).prices["price"]
    for path in ("p.csv", "run/advised_prices.csv"):
        pd.testing.assert_series_equal(pd.read_csv(path)["price"], expected)
    assert "profit per period" in Path("run/report.html").read_text()

    Path("costs.csv").write_text("brand,wholesale\nb1,1\n")
    assert "needs the column(s) 'cost'." in fails(capsys, "optimize run --costs costs.csv")
    Path("costs.csv").write_text("brand\tcost\n" + "".join(f"{b}\t1,101\n" for b in panel.items))
    assert "Give --decimal '.' or" in fails(capsys, "optimize run --costs costs.csv")
    main(["optimize", "run", "--costs", "costs.csv", "--decimal", ",", "--out", "comma.csv"])
    expected = td.analysis.optimize_prices(fit, 1.101).prices["price"]
    pd.testing.assert_series_equal(pd.read_csv("comma.csv")["price"], expected)


@pytest.mark.filterwarnings("default::torchdemand.errors.DataWarning")
@pytest.mark.parametrize("by", ["", "--by region --workers 1"])
def test_only_a_replaced_fit_takes_its_results_with_it(folder, frame, by):
    frame.assign(region="north")[:60].to_csv("sales.csv", index=False)
    mine = Path("run", "north" if by else "", "lift.csv")
    mine.parent.mkdir(parents=True)
    mine.write_text("precious")
    main(f"fit spec.toml --out run --force {by}".split())
    assert mine.read_text() == "precious"
    Path("spec.toml").write_text(SPEC + "seed = 1")
    main(f"fit spec.toml --out run --force {by}".split())
    assert not mine.exists()


@pytest.mark.parametrize("name", models.__all__)
def test_init_writes_a_spec_that_builds(name, tmp_path):
    table = sales() if name == "MarketingMix" else deals()
    table.assign(**{'odd "name"\\': 1}).to_csv(tmp_path / "my data.csv", index=False)
    main(
        ["init", str(tmp_path / "my data.csv"), "--model", name, "--out", str(tmp_path / "s.toml")]
    )
    spec = Spec.read(tmp_path / "s.toml")
    model = spec.build(spec.table())
    assert (type(model).__name__, len(model.panel)) == (name, len(table))
    assert model.targets[0] in ("sales", "units")


@pytest.mark.filterwarnings("default::torchdemand.errors.DataWarning")
def test_fit_by_reports_a_bad_partition_and_finishes_the_rest(folder, frame, capsys):
    frame.assign(tv=frame["tv"].mask(frame.index == 0, -1)).to_csv("sales.csv", index=False)
    with pytest.raises(SystemExit, match="1"):
        main(["fit", "spec.toml", "--by", "region", "--workers", "1", "--out", "run"])
    assert pd.read_csv("run/status.csv")["status"].tolist() == ["failed", "fitted", "fitted"]


def test_the_demo_fits_five_models_and_reports(tmp_path, capsys):
    main(["demo", "--out", str(tmp_path)])
    printed = capsys.readouterr().out
    logs = tmp_path.glob("logs/*/events*")
    assert printed.count(" converged: ") == len({log.parent for log in logs}) == 5
    assert all(f"\n{channel} " in printed for channel in ("tv", "search", "social", "print"))
    assert "profit per period by" in (tmp_path / "report.html").read_text()


@pytest.mark.filterwarnings("default::torchdemand.errors.DataWarning")
@pytest.mark.needs("mmm_stan")
def test_the_real_retailer_fits_on_the_fast_sampler(shared_data, tmp_path, capsys):
    spec = Path(__file__).parents[2] / "examples" / "retailer.toml"
    main(
        [
            "fit",
            str(spec),
            "--data",
            str(shared_data / "mmm_stan" / "data.csv"),
            "--out",
            str(tmp_path),
        ]
    )
    printed = capsys.readouterr()
    assert "hmc converged" in printed.out
    assert "the data cannot say if they work" in printed.err
    assert len(pd.read_csv(tmp_path / "roi.csv")) == 10


def test_help_does_not_import_torch():
    script = (
        "import sys, torchdemand.cli as c; c.main(['--help']); sys.exit('torch' in sys.modules)"
    )
    assert (
        "predict"
        in subprocess.run(
            [sys.executable, "-c", script], capture_output=True, text=True, check=True
        ).stdout
    )


def test_a_spec_turns_off_regular_prices_with_false(tmp_path):
    frame = td.simulate.retailer("clean", stores=2, items=4, weeks=60).frame
    spec = (
        '[data]\ntime = "week"\ngroup = "store"\nitem = "item"\n'
        '[model]\nname = "DemandSystem"\nunits = "units"\nprice = "price"\n'
    )
    for line, has_deals in (("", True), ("regular_price = false", False)):
        (tmp_path / "s.toml").write_text(spec + line)
        assert ("deals" in Spec.read(tmp_path / "s.toml").build(frame).terms) == has_deals


def test_a_command_shows_each_warning_once(capsys, monkeypatch):
    def run(*_, **__):
        warnings.simplefilter("always")
        for message in ("first", "second", "first"):
            warnings.warn(message, td.DataWarning, stacklevel=1)

    monkeypatch.setattr(commands, "main", run)
    main([])
    assert capsys.readouterr().err == "warning: first\nwarning: second\n"
