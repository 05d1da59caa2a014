"""Process-wide state that a fit borrows and gives back."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Seed torch's generators for the block, and restore them afterwards."""
    gpus = [device] if device.type == "cuda" else []
    with torch.random.fork_rng(devices=gpus):
        torch.default_generator.manual_seed(seed)
        for gpu in gpus:
            with torch.cuda.device(gpu):
                torch.cuda.manual_seed(seed)
        yield


@contextmanager
def threads(most: int | None) -> Iterator[None]:
    """Limit torch's CPU threads. On small tensors, waking a thread costs more than it saves."""
    before = torch.get_num_threads()
    torch.set_num_threads(min(most or before, before))
    try:
        yield
    finally:
        torch.set_num_threads(before)


def default_device(device: torch.device | None) -> AbstractContextManager[Any]:
    """Make `device` the default, for other libraries' code that creates tensors without one."""
    return nullcontext() if device is None or torch.get_default_device() == device else device


def across_threads(work: Callable[..., Any], *batches: torch.Tensor, least: int = 500_000) -> None:
    """Run in-place `work` on a slice of the batches per thread. torch's batched LAPACK uses one."""
    if batches[0].device.type != "cpu" or batches[0].numel() < least:
        work(*batches)
    else:
        map_threads(work, *batches)


def map_threads(work: Callable[..., Any], *batches: torch.Tensor) -> list[Any]:
    """The results of `work` on a slice of the batches for each of torch's threads."""
    count = min(torch.get_num_threads(), len(batches[0]))
    if count == 1:
        return [work(*batches)]
    with threads(1), ThreadPoolExecutor(count) as pool:
        return list(pool.map(work, *(batch.chunk(count) for batch in batches)))
