import re
import shlex
import socket
import subprocess
import sys
import types
import warnings
from pathlib import Path

import click
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchdemand as td
from torchdemand.cli import main
from torchdemand.cli.commands import commands

ROOT = Path(__file__).parents[1]
TUTORIALS = sorted((ROOT / "docs" / "tutorials").glob("*.md"))
TRAINING = ROOT / "docs" / "tutorials" / "train-it-yourself.md"
PAGES = [
    ROOT / "README.md",
    ROOT / "CONTRIBUTING.md",
    *sorted((ROOT / "docs").glob("*.md")),
    *TUTORIALS,
]


def blocks(page, language="python"):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)


def run(page):
    sys.modules["example"] = module = types.ModuleType("example")  # torch.compile imports it
    names = vars(module)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", td.DataWarning)
        warnings.filterwarnings("error", ".*did not converge")
        exec(compile("\n".join(blocks(page)), page.name, "exec"), names)
    return names


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page) and page not in TUTORIALS],
    ids=lambda page: page.name,
)
def test_the_examples_run_and_converge(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run(page)


@pytest.mark.filterwarnings("ignore::torchdemand.errors.DataWarning")
@pytest.mark.parametrize("page", sorted({*TUTORIALS} - {TRAINING}), ids=lambda page: page.name)
def test_a_tutorial_goes_from_a_file_to_a_report(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run(page)["fit"].diagnostics.converged
    assert Path("report.html").exists()
    shown = set(re.findall(r"\((\w+\.png)\)", prose(page)))
    assert shown == {picture.name for picture in Path().glob("*.png")}

    # Fitting again would double the time, so the commands are parsed, and the spec is only built.
    lines = re.findall("(?m)^torchdemand (.*)", "".join(blocks(page, "sh")))
    assert lines
    for name, *arguments in map(shlex.split, lines):
        command = commands.commands[name]
        command.make_parser(click.Context(command)).parse_args(arguments)
    for spec in blocks(page, "toml"):
        if "[data]" in spec:
            Path("spec.toml").write_text(spec)
            main(["check", "spec.toml"])


@pytest.mark.slow
def test_the_training_tutorial_finds_the_best_specification(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    Path("train.py").write_text(*blocks(TRAINING, 'python title="train.py"'))
    assert len(td.analysis.roi(run(TRAINING)["fit"])) == 3

    with socket.create_server(("127.0.0.1", 0)) as free:
        port = f"--master-port={free.getsockname()[1]}"
    (arguments,) = re.findall("(?m)^torchrun (.*)", "".join(blocks(TRAINING, "sh")))
    command = [sys.executable, "-m", "torch.distributed.run", port, *arguments.split()]
    subprocess.run(command, check=True, timeout=900)
    logs = {run.name: EventAccumulator(str(run)).Reload() for run in Path("runs").iterdir()}
    crps = {name: log.Scalars("Holdout/crps")[-1].value for name, log in logs.items()}
    assert (len(crps), min(crps, key=crps.get)) == (3, "threshold")
    assert Path("report.html").exists()


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    broken = []
    for link in re.findall(r"\]\((?!http)([^)]+)\)", prose(page)):
        name, _, anchor = link.partition("#")
        target = (page.parent / name).resolve() if name else page
        # The reference's anchors are made by the site's build, which checks them.
        if not target.exists() or (anchor and target in PAGES and anchor not in anchors(target)):
            broken.append(link)
    assert broken == []
