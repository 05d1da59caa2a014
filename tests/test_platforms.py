"""What other libraries and other systems really do."""

import ast
import io
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import arviz
import numpy as np
import pandas as pd
import pyro
import pytest
import torch

import torchdemand as td
from tests.helpers import MEDIA, mix, quick, sales
from torchdemand import parallel
from torchdemand.core import threads
from torchdemand.core.jit.source_hash import source_hash
from torchdemand.inference import ProximalGradient
from torchdemand.tracking import progress_bar

ROOT = Path(__file__).parents[1]


def test_the_lowest_versions_that_are_tested_are_those_declared():
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    pinned = dict(re.findall(r"(?m)^(\S+)==(\S+)", (ROOT / "constraints-lowest.txt").read_text()))
    for name, floor in (each.split(">=") for each in declared):
        assert f"{pinned[name]}.".startswith(f"{floor}."), name


@pytest.mark.parametrize("name", ["chain", "draw", "channel", "observation"])
def test_a_group_may_have_the_name_of_an_axis(name):
    panel = td.Panel.from_frame(sales(2, 30).rename(columns={"region": name}), "week", name)
    fit = quick(td.MarketingMix(panel, "sales", MEDIA), panel, "prior", draws=5)
    exported = fit.to_arviz().posterior["media"]
    assert exported.shape == (1, 5, 2, 2)
    assert list(exported[exported.dims[2]]) == ["region 1", "region 2"]


def least_squares():
    generator = torch.Generator().manual_seed(0)
    design, target = (torch.randn(*x, generator=generator).double() for x in ((40, 5), (40,)))
    return design, 10 * target, torch.linalg.lstsq(design, 10 * target[:, None]).solution[:, 0]


def test_a_closure_may_give_a_python_float():
    (design, target, best), x = (
        least_squares(),
        torch.zeros(5, dtype=torch.float64).requires_grad_(),
    )
    optimizer = ProximalGradient([x])

    def closure():
        (loss := (design @ x - target).square().sum()).backward()
        return loss.item()

    for _ in range(200):
        optimizer.step(closure)
    assert (x - best).abs().max() < 1e-6


@pytest.mark.parametrize("by_hand", [False, True])
def test_no_step_is_longer_than_a_scheduled_rate(by_hand):
    x = torch.ones(1, dtype=torch.float64, requires_grad=True)
    optimizer = ProximalGradient([x], lr=0.1, accelerate=False)
    scheduler = None if by_hand else torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.9)
    for step in range(30):
        before, rate = x.item(), optimizer.param_groups[0]["lr"]
        optimizer.step(lambda: 0.5 * x.square().sum())
        assert not step or 1 - x.item() / before == pytest.approx(rate)
        if scheduler:
            scheduler.step()
        else:
            optimizer.param_groups[0]["lr"] *= 0.9


@pytest.mark.parametrize("with_closure", [False, True])
def test_sparse_gradients_give_what_dense_ones_do(with_closure):
    def trained(sparse):
        table = torch.nn.Embedding.from_pretrained(torch.ones(4, 2), freeze=False, sparse=sparse)
        optimizer = ProximalGradient(table.parameters(), 0.1, td.penalties.L1(0.5))

        def loss():
            return (table(torch.tensor([0, 2, 2])) - 3).square().sum()

        for _ in range(5):
            optimizer.zero_grad()
            loss().backward()
            optimizer.step(loss if with_closure else None)
        return table.weight

    torch.testing.assert_close(trained(True), trained(False))


def test_tensorboard_shows_the_settings_of_every_run(tmp_path):
    from tensorboard import context
    from tensorboard.backend.event_processing import data_provider, plugin_event_multiplexer
    from tensorboard.plugins import base_plugin
    from tensorboard.plugins.hparams import backend_context

    model, panel = mix(sales(1, 30), media=["tv"])
    quick(model, panel, "map", log_dir=tmp_path / "a")
    quick(model, panel, "prior", draws=5, log_dir=tmp_path / "b")
    events = plugin_event_multiplexer.EventMultiplexer().AddRunsFromDirectory(str(tmp_path))
    events.Reload()
    provider = data_provider.MultiplexerDataProvider(events, str(tmp_path))
    tab, request = (
        backend_context.Context(base_plugin.TBContext(data_provider=provider)),
        context.RequestContext(),
    )
    known = tab.hparams_metadata(request, ""), tab.hparams_from_data_provider(request, "", None)
    experiment = tab.experiment_from_metadata(request, "", True, *known)
    assert {"starts", "draws"} <= {each.name for each in experiment.hparam_infos}
    assert "final/seconds" in {each.name.tag for each in experiment.metric_infos}


def test_each_nuts_draw_has_its_own_acceptance_rate(monkeypatch):
    means, sample = [], pyro.infer.NUTS.sample

    def watched(kernel, point):
        point = sample(kernel, point)
        means.append(kernel._mean_accept_prob)
        return point

    monkeypatch.setattr(pyro.infer.NUTS, "sample", watched)
    fit = quick(*mix(sales(1, 30), media=["tv"]), "nuts", warmup=12, draws=8, chains=1)
    rates = fit.to_arviz().sample_stats["acceptance_rate"].to_numpy()[0]
    np.testing.assert_allclose(rates.cumsum() / np.arange(1, 9), means[-8:])


@pytest.mark.parametrize("kernel", [td.inference.HMC, td.inference.Gibbs])
def test_arviz_reads_a_pyro_run_of_our_kernels(kernel):
    model, panel = mix(sales(1, 30), media=["tv"])
    run = pyro.infer.MCMC(kernel(model, 2), 5, 5, disable_progbar=True)
    run.run(panel)
    data = arviz.from_pyro(run)
    np.testing.assert_allclose(data.posterior["noise"][0], run.get_samples()["noise"])
    values = {name: x[0] for name, x in run.get_samples().items()}
    with model.using(values):
        wanted = model.log_likelihood(panel).sum().item()
    assert data.log_likelihood["observed"][0, 0].sum() == pytest.approx(wanted)


def test_a_file_that_is_open_elsewhere_is_waited_for_and_never_lost(tmp_path, monkeypatch):
    path, refusals, replace = tmp_path / "plan.csv", [2], Path.replace
    table = pd.DataFrame({"item": ["Café"]})

    def as_on_windows(source, target):
        refusals[0] -= 1
        if refusals[0] >= 0:
            raise PermissionError(13, "Access is denied")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", as_on_windows)
    monkeypatch.setattr("time.sleep", lambda _: None)
    td.report.write_csv(table, path)
    assert path.read_bytes().startswith(b"\xef\xbb\xbfitem") and td.read_table(path).equals(table)
    refusals[0] = 100
    with pytest.raises(PermissionError, match="close it and try again"):
        td.report.write_csv(table[:0], path)
    assert [*tmp_path.iterdir()] == [path] and len(pd.read_csv(path)) == 1


def test_no_text_file_is_left_to_the_systems_encoding():
    for path in (ROOT / "torchdemand").rglob("*.py"):
        for call in ast.walk(ast.parse(path.read_bytes())):
            name = getattr(getattr(call, "func", None), "attr", None)
            assert name not in ("read_text", "write_text") or "utf-8" in ast.unparse(call), path


def test_a_containers_quota_limits_workers_and_threads(monkeypatch):
    monkeypatch.setattr("loky.backend.context._cpu_count_cgroup", lambda _: 1)
    monkeypatch.setattr("os.cpu_count", lambda: 64)
    monkeypatch.setattr("torch.get_num_threads", lambda: 64)
    threads.usable_cores.cache_clear()
    try:
        assert threads.available() == 1
        monkeypatch.undo()
        assert {pid for _, pid in parallel.run_jobs([os.getpid] * 2, None, None)} == {os.getpid()}
    finally:
        threads.usable_cores.cache_clear()


BREAKAGES = {
    "switched off": "os.environ['NUMBA_DISABLE_JIT'] = '1'",
    "a private part is gone": "import numba.core.codegen as m; del m.JITCodeLibrary",
    "compiling fails": "import torchdemand.core.jit.backend as m; m._Compiler.library_class = None",
}


@pytest.mark.parametrize("breakage", BREAKAGES)
def test_models_take_the_tensor_path_without_a_working_compiler(breakage, tmp_path):
    script = f"""
import os, warnings
{BREAKAGES[breakage]}
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    import torchdemand as td
    from tests import helpers as h
    short = dict(warmup=1, draws=4, chains=2)
    for build in (h.moving_mix, h.mix):
        fit = h.quick(*build(h.sales(1, 24), media=["tv"], seasonality=0), **short)
        assert td.analysis.roi(fit)["mean"].gt(0).all()
    sparse = h.sparse(h.deals(2, 2, 20), penalty=td.penalties.L1(1.0))
    assert td.fit(*sparse, progress=False).method == "proximal"
    h.quick(*sparse, "coordinate")
    h.quick(*h.system(h.shelf(4, 30), "horseshoe"), "gibbs")
print(sum("slower tensor path" in str(each.message) for each in caught))
"""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", script]
    warned = subprocess.check_output(command, cwd=ROOT, env=environment, text=True)
    assert int(warned) == (breakage != "switched off")


def test_the_compile_cache_knows_the_files_that_compiled_code_reads(tmp_path):
    package = tmp_path / "shop"
    package.mkdir()
    sources = {
        "loop": "from shop.sizes import (\n    WIDTH,\n)\n@compiled\ndef f(): ...",
        "sizes": "from shop import base\nWIDTH = base.X",
        "base": "X = 1",
        "report": "Y = 1",
    }
    for name, source in sources.items():
        (package / f"{name}.py").write_text(source)
    before = source_hash(package)
    (package / "report.py").write_text("Y = 2")
    assert source_hash(package) == before
    (package / "base.py").write_text("X = 2")
    assert source_hash(package) != before


@pytest.mark.parametrize("is_terminal", [True, False])
def test_a_bar_is_seldom_redrawn_in_a_log(is_terminal, monkeypatch):
    stream, clock = io.StringIO(), [0.0]
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    monkeypatch.setattr("tqdm.std.time", lambda: clock[0])
    for _ in progress_bar(iterable=range(400), desc="steps"):
        clock[0] += 0.25
    drawn = stream.getvalue().count("steps")
    assert drawn > 300 if is_terminal else drawn == 3
