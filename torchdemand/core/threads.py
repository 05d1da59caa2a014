"""Sharing work among CPU threads. torch's own setting says how many there are."""

import functools
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import Any, TypeVar

import loky
import torch
from torch import Tensor

from torchdemand.core.runtime import ThreadValue, assigned

_LEAST_SHARED = 500_000  # numbers
T = TypeVar("T")

# The number of threads that our own loops may use inside `one_thread(keep=True)`, and otherwise 0.
_KEPT_THREADS = ThreadValue(0)


@contextmanager
def one_thread(*, keep: bool = False) -> Iterator[None]:
    """Run torch's operations on one thread, which is fastest for small tensors.

    With `keep`, the functions below and `threaded.run_in_threads` still use every thread.
    """
    before = torch.get_num_threads()
    with assigned(_KEPT_THREADS, available() if keep else 0):
        torch.set_num_threads(1)
        try:
            yield
        finally:
            torch.set_num_threads(before)


def available() -> int:
    """How many threads to use: torch's setting, but no more than a container is allowed."""
    threads = _KEPT_THREADS.get() or torch.get_num_threads()
    limited = threads > usable_cores() and usable_cores() < (os.cpu_count() or 1)
    return usable_cores() if limited else threads


@functools.cache
def usable_cores() -> int:
    """The number of cores, given this process's affinity and its container's CPU quota."""
    return loky.cpu_count()


def map_threads(work: Callable[..., Any], *batches: Tensor) -> list[Any]:
    """Split the batches along their first axis, and return `work`'s result on each slice."""
    count = min(available(), len(batches[0]))
    if count <= 1:
        return [work(*batches)]

    def on_one_thread(*slices: Tensor) -> Any:
        torch.set_num_threads(1)  # OpenMP keeps this setting per thread
        with assigned(_KEPT_THREADS, 0):
            return work(*slices)

    with one_thread(keep=True):
        slices = zip(*(batch.chunk(count) for batch in batches), strict=True)
        return in_threads([functools.partial(on_one_thread, *each) for each in slices])


def across_threads(work: Callable[..., Any], *batches: Tensor, least: int = _LEAST_SHARED) -> None:
    """Split large in-place `work` among threads, since torch's batched LAPACK uses only one."""
    if batches[0].device.type != "cpu" or batches[0].numel() < least:
        work(*batches)
    else:
        map_threads(work, *batches)


def joined_across_threads(work: Callable[..., Any], *batches: Tensor) -> tuple[Tensor, ...]:
    """As `across_threads`, for `work` that returns tensors with the batch's axis first."""
    if batches[0].device.type != "cpu" or batches[-1].numel() < _LEAST_SHARED:
        return tuple(work(*batches))
    return tuple(map(torch.cat, zip(*map_threads(work, *batches), strict=True)))


def in_threads(jobs: Sequence[Callable[[], T]]) -> list[T]:
    """Run jobs that mostly release the GIL, on this thread and others, and return the results."""
    results: list[Any] = [None] * len(jobs)
    waiting = iter(enumerate(jobs))

    def work() -> None:
        for index, job in waiting:
            results[index] = job()

    tasks = [_pool(os.getpid()).submit(work) for _ in range(min(available(), len(jobs)) - 1)]
    try:
        work()
    finally:
        list(waiting)  # after an error or an interrupt, no further job begins
        # A task that has not begun has nothing left to do, and may be queued behind this thread.
        started = [task for task in tasks if not task.cancel()]
        wait(started)
    for task in started:
        task.result()
    return results


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """A thread pool for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torchdemand")
