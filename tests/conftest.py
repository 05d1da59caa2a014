from pathlib import Path

import pytest
import torch

import torchdemand as td
from tests import helpers

torch.set_num_threads(1)


def pytest_collection_modifyitems(items):
    if not torch.cuda.is_available():
        for item in items:
            if "cuda" in item.keywords:
                item.add_marker(pytest.mark.skip(reason="no CUDA device"))


@pytest.fixture(scope="session")
def shared_data():
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public data sets are not beside this checkout")
    return folder


@pytest.fixture
def frame():
    """Three regions and 60 weeks of simulated sales."""
    return helpers.sales()


@pytest.fixture(scope="session")
def mix_fit():
    return td.fit(*helpers.mix(helpers.sales()), progress=False)


@pytest.fixture
def two_threads(monkeypatch):
    """Even the smallest compiled loops are shared."""
    monkeypatch.setattr("torchdemand.core.jit.crew._LEAST_NANOSECONDS", 1)
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(1)
