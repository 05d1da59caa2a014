"""State of the process or thread that a fit borrows and gives back."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any

import torch
from torch.distributions import Distribution

# The generators belong to the process, so its threads must take turns with them.
_SEEDED = threading.RLock()
FIRST_ORDER = ContextVar("first_order", default=False)


@contextmanager
def first_order(promised: bool = True) -> Iterator[None]:
    """Promise that nothing beyond a plain gradient is asked for, so terms may use compiled code."""
    token = FIRST_ORDER.set(promised)
    try:
        yield
    finally:
        FIRST_ORDER.reset(token)


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Seed torch's generators for the block, and restore them afterwards."""
    gpus, backend = [] if device.type == "cpu" else [device], torch.get_device_module(device)
    with _SEEDED, torch.random.fork_rng(gpus, device_type=device.type):
        torch.default_generator.manual_seed(seed)
        for gpu in gpus:
            with backend.device(gpu):
                backend.manual_seed(seed)
        yield


@contextmanager
def unvalidated() -> Iterator[None]:
    """Let distributions take any arguments, so that engines reject a wild proposal by its NaN."""
    before = Distribution._validate_args
    Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        Distribution.set_default_validate_args(before)


def default_device(device: torch.device | None) -> AbstractContextManager[Any]:
    """Make `device` the default, for other libraries' code that creates tensors without one."""
    return nullcontext() if device is None or torch.get_default_device() == device else device
