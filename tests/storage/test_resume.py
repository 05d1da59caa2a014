import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch

import torchdemand as td
from tests import helpers
from torchdemand.cli import main
from torchdemand.tracking import Tracker

SHORT = {"warmup": 12, "draws": 12}
PENALTY = {"controls": td.penalties.L1(1.0)}
ALPHAS = td.penalties.AlphaNorm([0.5, 1.0])
CASES = {
    "hmc in warm-up": (lambda: helpers.mix(helpers.sales()), "hmc", SHORT, 8),
    "hmc in sampling": (lambda: helpers.mix(helpers.sales()), "hmc", SHORT, 18),
    "nuts": (lambda: helpers.mix(helpers.sales(1)), "nuts", {"warmup": 25}, 15),
    "gibbs ridge": (lambda: helpers.system(helpers.shelf(40, 30, 1)), "gibbs", {}, 15),
    "gibbs horseshoe": (
        lambda: helpers.system(helpers.shelf(), "hierarchical_horseshoe"),
        "gibbs",
        {},
        5,
    ),
    "gibbs moving": (lambda: helpers.moving_system(helpers.shelf(4, 30)), "gibbs", {}, 15),
    "gibbs full": (lambda: helpers.system(helpers.shelf(), covariance="full"), "gibbs", {}, 15),
    "gibbs threshold": (lambda: helpers.threshold(helpers.brands()), "gibbs", {}, 15),
    "gibbs with hmc": (
        lambda: helpers.mix(helpers.sales(), priors={"controls": td.priors.Horseshoe()}),
        "gibbs",
        {},
        5,
    ),
    "svi": (lambda: helpers.mix(helpers.sales(1)), "svi", {"max_steps": 110}, 105),
    "map": (lambda: helpers.mix(helpers.sales(1)), "map", {"starts": 2}, -1),
    "proximal": (
        lambda: helpers.mix(helpers.sales(1), priors=PENALTY),
        "proximal",
        {"max_steps": 12},
        8,
    ),
    "coordinate": (lambda: helpers.sparse(helpers.deals(), penalty=ALPHAS), "coordinate", {}, -1),
    "var": (lambda: helpers.var(helpers.chain()), "proximal", {"bootstrap": 3}, 20),
}


@pytest.mark.filterwarnings("ignore::torchdemand.errors.DataWarning")
@pytest.mark.parametrize("name", CASES)
def test_an_interrupted_run_resumes_to_the_same_result(name, tmp_path, monkeypatch):
    build, method, options, stop = CASES[name]
    (model, panel), steps, limit = build(), [], None
    monkeypatch.setattr("torchdemand.inference.optimize.proximal_fit._RESCALE_EVERY", 5)

    def step(*_):
        steps.append(1)
        if len(steps) == limit:
            raise KeyboardInterrupt

    def run(**more):
        steps.clear()
        return helpers.quick(model, panel, method, **options, **more)

    monkeypatch.setattr(Tracker, "step", step)
    monkeypatch.setattr("torchdemand.storage.checkpoint._MOST_TIME_SHARE", float("inf"))
    whole, total = run(), len(steps)
    saving, limit = {"checkpoint": tmp_path / "run", "checkpoint_seconds": 0}, stop % total
    with pytest.raises(KeyboardInterrupt):
        run(**saving)
    limit = None
    with pytest.raises(FileExistsError, match="unfinished"):
        run(**saving)
    with pytest.raises(td.DataError, match="other data, arguments"):
        run(**saving, resume=True, seed=1)
    resumed = run(**saving, resume=True)
    torch.testing.assert_close(resumed.result.draws, whole.result.draws, rtol=0, atol=0)
    assert len(steps) < total
    resumed.save(tmp_path / "fit")
    assert not (tmp_path / "run").exists()


def test_a_damaged_checkpoint_is_refused(frame, tmp_path):
    (tmp_path / "run").write_bytes(b"half a file")
    with pytest.raises(td.DataError, match="damaged"):
        td.fit(*helpers.mix(frame), checkpoint=tmp_path / "run", resume=True)


@pytest.mark.filterwarnings("default::torchdemand.errors.DataWarning")
def test_the_command_resumes_after_it_is_killed(frame, tmp_path, monkeypatch, undrawn, capsys):
    monkeypatch.chdir(tmp_path)
    frame.to_csv("sales.csv", index=False)
    Path("spec.toml").write_text(
        '[data]\npath = "sales.csv"\ntime = "week"\ngroup = "region"\n'
        '[model]\nname = "MarketingMix"\ntarget = "sales"\nmedia = ["tv"]\n'
        "[fit]\nwarmup = 60\ndraws = 60\nchains = 4\ncheckpoint_seconds = 0.1\n"
    )
    command = ["fit", "spec.toml", "--out", "run"]
    with subprocess.Popen([sys.executable, "-m", "torchdemand", *command]) as process:
        while process.poll() is None and not Path("run/checkpoint.safetensors").exists():
            time.sleep(0.01)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    with pytest.raises(SystemExit):
        main(command)
    assert "--resume" in capsys.readouterr().err
    main([*command, "--resume"])
    main(["fit", "spec.toml", "--out", "whole"])
    assert td.load("run").draws().equals(td.load("whole").draws())
