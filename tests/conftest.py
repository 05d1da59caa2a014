import gc
import importlib
import warnings
from fnmatch import fnmatchcase
from pathlib import Path

import pytest
import torch

import torchdemand as td
from benchmarks.public_data import data_file, data_folder
from tests import helpers
from tests.accelerator import simulated

torch.set_num_threads(1)
gc.set_threshold(50_000)  # at the default of 700, searches for cycles take 3% of the time

SLOW_LIST = Path(__file__).with_name("slow.txt")


def pytest_configure(config):
    config.addinivalue_line("markers", "slow: left out of `make quick`")
    config.addinivalue_line("markers", "needs(table): skip without this public table")
    # ArviZ writes a file at its first import each day, and two workers at once would collide.
    if getattr(config.option, "numprocesses", None) and not hasattr(config, "workerinput"):
        with warnings.catch_warnings(action="ignore"):
            importlib.import_module("arviz")


@pytest.hookimpl(tryfirst=True)  # before `-m` selects by the marks
def pytest_collection_modifyitems(config, items):
    """Mark as slow the tests that need a browser or public data, and those in `slow.txt`."""
    lines = [x for x in SLOW_LIST.read_text("utf-8").splitlines() if x and not x.startswith("#")]
    # A line's brackets are those of a test's parameters, and not a set of characters.
    patterns = {line: f"tests/{line.removeprefix('!').replace('[', '[[]')}*" for line in lines}
    config.unused_slow_lines = set(lines)
    for item in items:
        matches = [line for line, pattern in patterns.items() if fnmatchcase(item.nodeid, pattern)]
        config.unused_slow_lines.difference_update(matches)
        listed = matches and not matches[-1].startswith("!")
        if listed or "browser" in item.fixturenames or item.get_closest_marker("needs"):
            item.add_marker("slow")


def pytest_runtest_setup(item):
    for mark in item.iter_markers("needs"):
        try:
            data_file(data_folder(), *mark.args)
        except FileNotFoundError as error:
            pytest.skip(str(error))


def pytest_collection_finish():
    """Freeze what has been imported, so that the garbage collector does not search it again."""
    gc.collect()
    gc.freeze()


@pytest.fixture(scope="module")
def accelerator():
    """The CUDA device where there is one, and otherwise a simulated accelerator."""
    if torch.cuda.is_available():
        yield torch.device("cuda", torch.cuda.current_device())
    else:
        with simulated() as device:
            yield device


@pytest.fixture(scope="session")
def shared_data():
    """The folder of public tables. Mark a test with the table that it `needs`."""
    if not (folder := data_folder()).is_dir():
        pytest.skip(f"{folder} is missing. docs/public-data.md says how to fill it.")
    return folder


@pytest.fixture
def frame():
    """Three regions and 60 weeks of simulated sales."""
    return helpers.sales()


@pytest.fixture(scope="session")
def mix_fit():
    return td.fit(*helpers.mix(helpers.sales()), progress=False)


@pytest.fixture
def undrawn(monkeypatch):
    """Figures are built and saved, but blank. Drawing is slow, and `test_contracts` covers it."""
    monkeypatch.setattr("matplotlib.figure.Figure.draw", lambda *_: None)


@pytest.fixture
def two_threads(monkeypatch):
    """Two threads, between which even the smallest compiled loops are split."""
    monkeypatch.setattr("torchdemand.core.jit.threaded._LEAST_NANOSECONDS", 1)
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(1)
