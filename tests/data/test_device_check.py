"""A device that cannot be used is refused with a remedy."""

import pytest
import torch

import torchdemand as td
from tests.helpers import mix, sales
from torchdemand.data.devices import check_device


@pytest.mark.parametrize(
    ("device", "message"),
    [
        ("mps", "no float64.*'cpu'"),
        (torch.device("mps", 0), "no float64.*'cpu'"),
        ("gpu", "Unknown device 'gpu'.*'cuda'"),
        ("CUDA", "Unknown device 'CUDA'.*'cuda'"),
        ("cuda:one", "Unknown device"),
        (["cuda"], "Unknown device"),
        ("cuda:99", "'cuda:99' is not available"),
        ("xla", "'xla' is not available.*'cpu'"),
    ],
)
def test_a_panel_refuses_a_device_that_cannot_be_used(device, message):
    with pytest.raises(ValueError, match=message):
        td.Panel.from_frame(sales(1, 10), "week").to(device)


def test_a_gpu_is_checked_against_the_number_present(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    assert check_device("cuda") == torch.device("cuda")
    assert check_device("cuda:1") == torch.device("cuda", 1)
    with pytest.raises(ValueError, match="has 2, numbered from 0"):
        check_device("cuda:2")


@pytest.mark.parametrize(
    ("device", "message"), [("mps", "no float64"), ("gpu", "Unknown"), ("cuda:99", "not available")]
)
def test_models_and_fits_refuse_it_too(device, message):
    model, panel = mix(frame := sales(2, 30))
    for call in (
        lambda: model.to(device),
        lambda: model.to(device=device, dtype=torch.float32),
        lambda: td.fit(model, panel, device=device),
        lambda: td.fit_many(lambda rows: mix(rows)[0], frame, "region", device=device),
    ):
        with pytest.raises(ValueError, match=message):
            call()
    assert model.device.type == "cpu"
