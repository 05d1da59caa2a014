"""Context managers that change a global setting for one block, and then restore it."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch.distributions import Distribution

# All threads share torch's generators, so only one thread at a time may seed and use them.
_GENERATORS_LOCK = threading.RLock()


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
    """Seed the generators of the CPU and of `device`, and no others, and restore them after."""
    gpus, backend = [] if device.type == "cpu" else [device], torch.get_device_module(device)
    with _GENERATORS_LOCK, torch.random.fork_rng(gpus, device_type=device.type):
        torch.default_generator.manual_seed(seed)
        for gpu in gpus:
            with backend.device(gpu):
                backend.manual_seed(seed)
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
