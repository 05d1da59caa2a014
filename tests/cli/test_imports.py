import shutil
import sys
from pathlib import Path

import distributed
import pandas as pd
import pytest

import torchdemand as td
from torchdemand.cli import main
from torchdemand.cli.imports import import_on_worker
from torchdemand.core.component import SAVED_CLASSES

pytestmark = pytest.mark.filterwarnings("ignore::torchdemand.errors.DataWarning")

CODE = """
from pathlib import Path

import torchdemand as td

Path("ran").touch()


class Curve(td.modules.Term):
    def __init__(self, columns, prior):
        super().__init__(columns)
        self.slope = td.Param(prior=prior)

    def forward(self, data):
        return self.slope()[..., None, None] * (data[self.columns[0]] - 5)


class Pinned(td.priors.Normal):
    def __init__(self, at):
        super().__init__(at, 1e-4)


class Root(td.modules.Saturation):
    def curve(self, x):
        return (x + 1e-6).sqrt()


class Joint(td.MarketingMix):
    def __init__(self, panel, **arguments):
        super().__init__(panel, "sales", **arguments)
"""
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
saturation = { type = "my_terms:Root" }

[model.terms.bend]
type = "my_terms:Curve"
columns = ["price"]
prior = { type = "my_terms:Pinned", at = -0.25 }

[fit]
method = "map"
starts = 1
"""
FIT, FLAG = "fit spec.toml --out run", "--import code/my_terms.py"


def forget():
    """Leave this process as a new one would be."""
    sys.modules.pop("my_terms", None)
    for name in [name for name in SAVED_CLASSES if name.startswith("my_terms:")]:
        del SAVED_CLASSES[name]
    Path("ran").unlink(missing_ok=True)


@pytest.fixture(autouse=True)
def folder(frame, tmp_path, monkeypatch, undrawn):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    frame.to_csv("sales.csv", index=False)
    Path("spec.toml").write_text(SPEC)
    Path("code").mkdir()
    Path("code/my_terms.py").write_text(CODE)
    yield
    forget()


def run(command):
    main(command.split())


def fails(capsys, command):
    capsys.readouterr()
    with pytest.raises(SystemExit) as stop:
        run(command)
    assert stop.value.code != 0
    (line,) = capsys.readouterr().err.splitlines()
    return line


def slope(folder):
    return td.load(folder).summary()["mean"]["bend.slope"]


@pytest.mark.parametrize("by", ["", "--by region"])
def test_a_spec_alone_runs_no_code(capsys, monkeypatch, by):
    monkeypatch.syspath_prepend("code")
    assert "Add --import my_terms.py" in fails(capsys, f"{FIT} {by}")
    assert not Path("ran").exists() and not Path("run").exists()


def test_a_saved_fit_alone_runs_no_code_and_every_command_takes_the_flag(capsys):
    run(f"{FIT} {FLAG}")
    assert slope("run") == pytest.approx(-0.25, abs=0.01)
    expected = td.load("run").predict()["mean"]
    for command in ("predict run --data sales.csv --out p.csv", "report run", "optimize run"):
        forget()
        assert "Add --import my_terms.py" in fails(capsys, command)
        assert not Path("ran").exists()
        run(f"{command} {FLAG}")
        assert Path("ran").exists()
    pd.testing.assert_series_equal(pd.read_csv("p.csv")["mean"], expected)


def test_a_model_of_ones_own_comes_from_a_module_in_the_current_folder():
    shutil.move("code/my_terms.py", ".")
    own = SPEC.replace('"MarketingMix"\ntarget = "sales"', '"my_terms:Joint"')
    Path("spec.toml").write_text(own)
    run(f"{FIT} --import json --import my_terms")
    assert type(td.load("run").model).__name__ == "Joint"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (":Curve", ":Curves", "Did you mean 'my_terms:Curve'?"),
        ("columns", "column", "my_terms:Curve has no key 'column'"),
        ("MarketingMix", "my_terms:Curve", "must be a td.Model"),
        ("my_terms:Curve", "os:mkdir", "No term, layer, prior or model os:mkdir"),
    ],
)
def test_a_spec_names_only_classes_that_fit_their_place(capsys, old, new, message):
    Path("spec.toml").write_text(SPEC.replace(old, new))
    assert message in fails(capsys, f"{FIT} {FLAG}")


@pytest.mark.parametrize(
    ("name", "code", "message"),
    [
        ("absent.py", None, "no such file"),
        ("absent", None, "No module named 'absent'"),
        ("json.py", "", "another module's"),
        ("my.terms.py", "", "has a dot"),
        ("broken.py", "\ndef", "(broken.py, line 2)"),
    ],
)
def test_an_import_that_fails_says_why(capsys, name, code, message):
    if code is not None:
        Path(name).write_text(code)
    line = fails(capsys, f"{FIT} --import {name}")
    assert f"--import {name}" in line and message in line


def test_an_interrupted_fit_resumes(capsys, monkeypatch):
    sampled = 'method = "hmc"\nwarmup = 8\ndraws = 6\nchains = 2\ncollapse = false\n'
    Path("spec.toml").write_text(SPEC.partition("method")[0] + sampled + "checkpoint_seconds = 0")
    with monkeypatch.context() as patch:
        patch.setattr(td.Fit, "save", lambda *_: sys.exit(1))
        with pytest.raises(SystemExit):
            run(f"{FIT} {FLAG}")
    forget()
    assert "Add --import" in fails(capsys, f"{FIT} --resume")
    assert "Add --resume" in fails(capsys, f"{FIT} {FLAG}")
    run(f"{FIT} --resume {FLAG}")
    assert slope("run") == pytest.approx(-0.25, abs=0.01)


def test_local_workers_get_the_module():
    run(f"{FIT} --by region --workers 2 {FLAG}")
    assert pd.read_csv("run/status.csv")["status"].tolist() == ["fitted"] * 3
    run(f"{FIT} --by region --workers 1 {FLAG}")
    assert pd.read_csv("run/status.csv")["status"].tolist() == ["skipped"] * 3


def test_a_cluster_that_cannot_import_the_file_gets_its_source(tmp_path):
    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "n_workers": 1}
    # The worker starts before the file's folder is on the path.
    with distributed.LocalCluster(local_directory=tmp_path, **settings) as cluster:
        run(f"{FIT} --by region --cluster {cluster.scheduler_address} {FLAG}")
    slopes = [slope(Path("run", name)) for name in pd.read_csv("run/status.csv")["folder"]]
    assert slopes == pytest.approx([-0.25] * 3, abs=0.01)


def test_a_worker_runs_each_version_of_a_file_once():
    for value, runs in ((1, True), (1, False), (2, True)):
        Path("ran").unlink(missing_ok=True)
        import_on_worker({"my_terms": f"{CODE}\nVALUE = {value}".encode()})
        assert (sys.modules["my_terms"].VALUE, Path("ran").exists()) == (value, runs)
