"""Running a function in a forked process, when the caller can do without its result.

A fork copies locks but not the threads that hold them, so the child may block for ever.
`multiprocessing` invites that, since its children begin by closing standard input. So we fork
directly, and wait only while the child is using the CPU.
"""

import os
import signal
import sys
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from torchdemand.core.threads import usable_cores

_MOST_IDLE_SECONDS = 2.0
_MOST_SECONDS = 300  # ends a blocked child even if its parent has gone
_is_child = False


def start(work: Callable[[], object]) -> int | None:
    """The id of a process that does `work`, or None if a fork is unsafe, useless or refused."""
    global _is_child
    if sys.platform != "linux" or usable_cores() < 2 or _is_child:
        return None
    with suppress(OSError), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Python warns of forking while other threads run
        if child := os.fork():
            return child
        try:
            _is_child = True
            signal.signal(signal.SIGALRM, signal.SIG_DFL)
            signal.alarm(_MOST_SECONDS)
            work()
        finally:
            os._exit(0)  # errors are not shown, since the parent will redo the work and meet them
    return None


def wait(child: int) -> None:
    """Wait until the process ends, and kill it if it stops making progress."""
    used, deadline = -1, time.monotonic() + _MOST_IDLE_SECONDS
    with suppress(ChildProcessError):  # it was already reaped, or is another process's child
        while os.waitpid(child, os.WNOHANG)[0] == 0:
            if (ticks := _cpu_ticks(child)) > used:
                used, deadline = ticks, time.monotonic() + _MOST_IDLE_SECONDS
            elif time.monotonic() > deadline:
                os.kill(child, signal.SIGKILL)
            time.sleep(0.01)


def _cpu_ticks(process: int) -> int:
    """The user and system time that a process has used, or 0 if Linux does not show it."""
    try:
        fields = Path(f"/proc/{process}/stat").read_bytes().rpartition(b")")[2].split()
    except OSError:
        return 0
    return int(fields[11]) + int(fields[12])
