"""How many workers there are and which GPU each selects, on a pretended machine with GPUs."""

from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pandas as pd
import pytest
import torch

import torchdemand as td
from torchdemand import parallel


@pytest.fixture
def machine(monkeypatch):
    """Four cores and two GPUs. The workers are threads, so that they see the pretence."""
    seen = SimpleNamespace(workers=0, gpus=set())

    class Pool(ThreadPoolExecutor):
        def shutdown(self, kill_workers):
            seen.workers += 1
            super().shutdown()

    monkeypatch.setattr(parallel, "ProcessPoolExecutor", Pool)
    monkeypatch.setattr(parallel, "usable_cores", lambda: 4)
    monkeypatch.setattr(parallel, "threadpool_limits", lambda _: torch.no_grad())
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "set_device", seen.gpus.add)
    return seen


@pytest.mark.parametrize(
    ("built_on", "options", "workers", "gpus"),
    [
        ("cpu", {}, 4, set()),
        ("cpu", {"workers": 3}, 3, set()),
        ("cuda", {"device": "cpu"}, 4, set()),
        ("cpu", {"device": "cuda"}, 2, {0, 1}),
        ("cuda:0", {}, 2, {0, 1}),
        ("cpu", {"device": "cuda:1"}, 0, set()),  # it runs in this process
    ],
)
def test_the_device_of_the_fits_decides(machine, built_on, options, workers, gpus):
    def build(rows):  # not a model, so each job fails as soon as it has started
        return SimpleNamespace(device=torch.device(built_on)), None

    with pytest.warns(td.DataWarning, match="6 of 6 fits failed"):
        td.fit_many(build, pd.DataFrame({"store": range(6)}), "store", **options)
    assert (machine.workers, machine.gpus) == (workers, gpus)
