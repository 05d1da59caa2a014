"""Checking that a device can be used, before any tensor is moved to it."""

from typing import Any

import torch


def check_device(device: Any) -> torch.device:
    """Return the device if this machine has it and it has float64. This opens no CUDA context."""
    try:
        found = torch.device(device)
    except (RuntimeError, TypeError):
        raise ValueError(
            f"Unknown device {device!r}. Use 'cpu', or a GPU such as 'cuda' or 'cuda:1'."
        ) from None
    if found.type in ("cpu", "meta"):
        return found
    if found.type == "mps":
        raise ValueError(
            "Apple's MPS device has no float64, which fits need even for a float32 model. Use "
            "the device 'cpu'."
        )
    backend: Any = getattr(torch, found.type, None)
    count = backend.device_count() if hasattr(backend, "device_count") else 0
    if not count:
        raise ValueError(
            f"The device '{found}' is not available: PyTorch {torch.__version__} finds none on "
            "this machine. Use 'cpu', or install a driver and a build of PyTorch that support it."
        )
    if (found.index or 0) >= count:
        raise ValueError(
            f"The device '{found}' is not available: this machine has {count}, numbered from 0. "
            f"Use '{found.type}', or a number below {count}."
        )
    return found
