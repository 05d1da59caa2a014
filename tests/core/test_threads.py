import threading
from contextlib import nullcontext
from functools import partial

import numpy as np
import pytest
import torch

from torchdemand.core.jit.threaded import run_in_threads
from torchdemand.core.threads import available, in_threads, map_threads, one_thread

pytestmark = pytest.mark.usefixtures("two_threads")


def test_two_jobs_run_at_the_same_time_and_keep_their_order():
    meeting = threading.Barrier(2, timeout=30)

    def job(index):
        meeting.wait()
        return index

    assert in_threads([partial(job, 0), partial(job, 1)]) == [0, 1]


def test_an_error_in_a_helper_reaches_the_caller():
    meeting, caller = threading.Barrier(2, timeout=30), threading.current_thread()

    def job():
        meeting.wait()
        if threading.current_thread() is not caller:
            raise KeyError("helper")

    with pytest.raises(KeyError, match="helper"):
        in_threads([job, job])


def test_nested_jobs_do_not_wait_for_each_other():
    def nested(depth):
        return sum(in_threads([partial(nested, depth - 1)] * 3)) if depth else 1

    assert nested(4) == 81


@pytest.mark.parametrize("count", [0, 1, 2, 7])
@pytest.mark.parametrize("kept", [True, False])
def test_a_shared_loop_takes_every_step_once(count, kept):
    def loop(start, stop, seen):
        seen[start:stop] += 1

    seen = np.zeros(count)
    with one_thread(keep=True) if kept else nullcontext():
        run_in_threads(loop, count, 1e9, seen)
    assert seen.tolist() == [1] * count


def test_threads_are_kept_for_compiled_loops_but_not_within_a_slice():
    with one_thread(keep=True):
        assert (torch.get_num_threads(), available()) == (1, 2)
        assert map_threads(lambda _: available(), torch.zeros(4)) == [1, 1]
    with one_thread():
        assert available() == 1
    assert torch.get_num_threads() == 2


def test_an_error_in_a_shared_loop_reaches_the_caller_and_spares_the_next_loop():
    def loop(start, stop, seen):
        seen[stop - 1] = 1

    with one_thread(keep=True):
        with pytest.raises(IndexError):
            run_in_threads(loop, 2, 1e9, np.zeros(1))
        run_in_threads(loop, 2, 1e9, seen := np.zeros(2))
    assert seen.all()
