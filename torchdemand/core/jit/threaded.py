"""Splitting a compiled loop among threads, which sleep while they wait and so free their cores."""

import functools
from collections.abc import Callable
from typing import Any

from torchdemand.core.threads import available, in_threads

_LEAST_NANOSECONDS = 150_000  # less work than this does not pay for waking a thread


def run_in_threads(
    loop: Callable[..., None], count: int, nanoseconds: float, *arguments: Any
) -> None:
    """Run a compiled `loop(start, stop, *arguments)` over `count` steps, a range per thread.

    `nanoseconds` is a rough guess at the whole loop's time.
    """
    parts = max(min(available(), count, int(nanoseconds // _LEAST_NANOSECONDS)), 1)
    # The calling thread starts first, so it takes the longest range.
    ends = [-(-count * part // parts) for part in range(parts + 1)]
    in_threads([functools.partial(loop, *ends[i : i + 2], *arguments) for i in range(parts)])
