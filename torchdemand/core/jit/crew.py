"""Sharing a compiled loop among threads, thousands of times a second.

A thread that sleeps between loops can take longer to wake than a loop takes, above all on a virtual
machine. So each side spins for some twenty milliseconds before it sleeps, as OpenMP's threads do.
"""

import functools
import os
import threading
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any

import numpy as np
import torch
from numba import types
from numba.extending import intrinsic

from torchdemand.core.jit.compiled import ENABLED, compiled
from torchdemand.core.threads import available, in_threads

_LEAST_NANOSECONDS = 100_000  # less work than this does not pay for handing it over
_SPINS = 40_000_000
_LATE = 200_000
_GIVEN, _DONE = range(2)


def share(loop: Callable[..., None], count: int, nanoseconds: float, *arguments: Any) -> None:
    """Run a compiled `loop(start, stop, *arguments)` over `count` steps, a stretch per thread.

    `nanoseconds` is a rough guess at the whole loop's time.
    """
    parts = max(min(available(), count, int(nanoseconds // _LEAST_NANOSECONDS)), 1)
    # The calling thread starts first, so it takes the longest stretch.
    ends = [-(-count * part // parts) for part in range(parts + 1)]
    jobs = [functools.partial(loop, *ends[i : i + 2], *arguments) for i in range(parts)]
    # Spinning would take their cores from torch's threads.
    if torch.get_num_threads() > 1 or not ENABLED:
        in_threads(jobs)
        return
    waits = [_helper(os.getpid(), index).give(job) for index, job in enumerate(jobs[1:])]
    jobs[0]()
    for wait in waits:
        wait()


class _Helper:
    """The queues carry the jobs and their ends. The counts only say when to stop spinning."""

    def __init__(self) -> None:
        self.jobs: SimpleQueue[Any] = SimpleQueue()
        self.counts = np.zeros(2, np.int64)
        threading.Thread(target=self._serve, name="torchdemand", daemon=True).start()

    def give(self, job: Callable[[], None]) -> Callable[[], None]:
        """Start a job. The result waits for its end, and raises any error of it."""
        ended: SimpleQueue[Exception | None] = SimpleQueue()
        self.jobs.put((job, ended))
        self.counts[_GIVEN] += 1

        def wait() -> None:
            _await_end(self.counts)
            if (error := ended.get()) is not None:
                raise error

        return wait

    def _serve(self) -> None:
        while True:
            self._run(*self.jobs.get())
            _await_job(self.counts)

    def _run(self, job: Callable[[], None], ended: SimpleQueue[Exception | None]) -> None:
        try:
            job()
        except Exception as error:
            ended.put(error)
        else:
            ended.put(None)


@functools.cache
def _helper(process: int, index: int) -> _Helper:
    """Each process has its own, since threads do not survive a fork."""
    return _Helper()


def _load(typing: Any, counts: Any, index: Any) -> Any:
    """counts[index], read afresh each time."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(counts)(context, builder, values[0]).data
        return builder.load_atomic(builder.gep(data, [values[1]]), "acquire", 8)

    return types.int64(counts, types.intp), lower


_read: Any = intrinsic(_load)


@compiled
def _await_end(counts: np.ndarray) -> None:
    for _ in range(_SPINS):
        if _read(counts, _DONE) >= counts[_GIVEN]:
            return


@compiled
def _await_job(counts: np.ndarray) -> None:
    counts[_DONE] += 1  # only now, when this thread has let go of Python's lock
    for _ in range(_SPINS):
        if _read(counts, _GIVEN) > counts[_DONE]:
            break
    # The giver holds that lock a little longer, and waiting for it would be a sleep.
    for _ in range(_LATE):
        _read(counts, _GIVEN)
