"""Sharing work among CPU threads. torch's own setting says how many there are."""

import functools
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import loky
import torch
from torch import Tensor

T = TypeVar("T")

_KEPT: ContextVar[int] = ContextVar("kept", default=0)


@contextmanager
def one_thread(*, keep: bool = False) -> Iterator[None]:
    """Run torch's operations on one thread, as waking more costs small tensors more than it saves.

    With `keep`, the functions below and `threaded.run_in_threads` still use every thread.
    """
    before = torch.get_num_threads()
    token = _KEPT.set(available() if keep else 0)
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)
        _KEPT.reset(token)


def available() -> int:
    """torch counts the machine's cores, of which a container may be allowed only a few."""
    threads = _KEPT.get() or torch.get_num_threads()
    limited = threads > usable_cores() and usable_cores() < (os.cpu_count() or 1)
    return usable_cores() if limited else threads


@functools.cache
def usable_cores() -> int:
    """Within this process's affinity and its container's CPU quota."""
    return loky.cpu_count()


def map_threads(work: Callable[..., Any], *batches: Tensor) -> list[Any]:
    """The results of `work` on a slice of the batches for each thread."""
    count = min(available(), len(batches[0]))
    if count <= 1:
        return [work(*batches)]

    def alone(*slices: Tensor) -> Any:
        token = _KEPT.set(0)
        torch.set_num_threads(1)  # OpenMP keeps this setting per thread
        try:
            return work(*slices)
        finally:
            _KEPT.reset(token)

    with one_thread(keep=True):
        slices = zip(*(batch.chunk(count) for batch in batches), strict=True)
        return in_threads([functools.partial(alone, *each) for each in slices])


def across_threads(work: Callable[..., Any], *batches: Tensor, least: int = 500_000) -> None:
    """Run in-place `work` on a slice of the batches per thread. torch's batched LAPACK uses one."""
    if batches[0].device.type != "cpu" or batches[0].numel() < least:
        work(*batches)
    else:
        map_threads(work, *batches)


def in_threads(jobs: Sequence[Callable[[], T]]) -> list[T]:
    """The results of jobs that mostly run outside Python's lock. This thread takes its share."""
    results: list[Any] = [None] * len(jobs)
    waiting = iter(enumerate(jobs))

    def work() -> None:
        for index, job in waiting:
            results[index] = job()

    helpers = [_pool(os.getpid()).submit(work) for _ in range(min(available(), len(jobs)) - 1)]
    try:
        work()
    finally:
        list(waiting)  # after an error or an interrupt, no further job begins
        # A helper that has not begun has nothing left to do, and may be waiting for this thread.
        started = [helper for helper in helpers if not helper.cancel()]
        wait(started)
    for helper in started:
        helper.result()
    return results


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torchdemand")
