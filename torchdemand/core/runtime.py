"""Context managers that change a global setting for one block, and then restore it."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch.distributions import Distribution

from torchdemand.core import random

# Seeded work changes what all threads share: Pyro's handlers and parameters, distributions' checks,
# and at times torch's default generators.
_ONE_AT_A_TIME = threading.RLock()


class ThreadValue(threading.local):
    """A setting of one thread. Unlike a `ContextVar`, `torch.compile` can read and set it."""

    def __init__(self, default: Any) -> None:
        self.value = default

    def get(self) -> Any:
        return self.value


FIRST_ORDER = ThreadValue(False)


@contextmanager
def assigned(variable: ThreadValue, value: Any) -> Iterator[None]:
    """Within the block, and in this thread only, the variable has this value."""
    before, variable.value = variable.value, value
    try:
        yield
    finally:
        variable.value = before


@contextmanager
def first_order(promised: bool = True) -> Iterator[None]:
    """Declare that the block needs first derivatives only, so that terms may use compiled code."""
    with assigned(FIRST_ORDER, promised):
        yield


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Seed this thread's draws on the CPU and on `device`, apart from those of other threads.

    Long work should turn off `random.redirected`, and draw through that module's functions.
    """
    with _ONE_AT_A_TIME, random.own_generators(seed, device), random.redirected():
        yield


@contextmanager
def unvalidated() -> Iterator[None]:
    """Turn off distributions' argument checks, so an invalid proposal gives NaN, not an error."""
    before = Distribution._validate_args
    Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        Distribution.set_default_validate_args(before)


def default_device(device: torch.device | None) -> AbstractContextManager[Any]:
    """Make `device` the default, for other libraries' code that creates tensors without one."""
    if device is None:
        return nullcontext()
    # Entering a device slows every torch call, so it is skipped where it would change nothing.
    if device.type == "cpu":
        # `get_default_device` opens a CUDA context if the default is "cuda". Any default other than
        # the CPU is a torch function mode, so it is enough to ask whether one is active.
        return device if torch.overrides.has_torch_function((None,)) else nullcontext()
    return nullcontext() if torch.get_default_device() == device else device
