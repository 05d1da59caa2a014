"""Work on the CPU leaves CUDA uninitialised, since a context costs memory on the GPU."""

from contextlib import nullcontext
from unittest import mock

import pytest
import torch

from torchdemand.core.runtime import default_device, seeded

CPU = torch.device("cpu")


@pytest.mark.parametrize("default", [nullcontext(), torch.device("cuda")], ids=["cpu", "cuda"])
def test_seeding_and_creating_cpu_tensors_never_initialise_cuda(monkeypatch, default):
    expected = torch.rand(3, generator=torch.Generator().manual_seed(1))
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.cuda, "_lazy_init", initialise := mock.Mock())
    with default, seeded(1, CPU), default_device(CPU):
        drawn = torch.rand(3)
    assert torch.equal(drawn, expected)
    initialise.assert_not_called()
