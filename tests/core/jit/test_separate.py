import os
import sys
import threading

import numba
import numpy as np
import pytest

from torchdemand.core.jit import forking, separate
from torchdemand.core.jit.compiled import cached_separately, compiled, compiled_in_subprocess

forks = pytest.mark.skipif(sys.platform != "linux", reason="Only Linux forks.")
_OLD = []  # loaded code still points into them


@cached_separately
def double(x) -> None:
    for i in range(len(x)):
        x[i] *= 2


@compiled_in_subprocess
def doubled_total(x, start) -> float:
    if start < 0:
        raise ValueError("A negative start.")
    copy = x[start:].copy()
    double(copy)
    total = 0.0
    for value in copy:
        total += value
    return total


def caller():
    def total(x, start):
        return 1 + doubled_total(x, start)

    return compiled(total)


@pytest.fixture
def restart(tmp_path, monkeypatch):
    """An empty cache, and a way to forget all loaded code as a new process would."""

    def forget():
        _OLD.append({})
        monkeypatch.setattr(separate, "_specializations", _OLD[-1])

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(forking, "usable_cores", lambda: 2)
    forget()
    return forget


def compiled_here():
    loaded = separate._specializations.values()
    return {each.function for each in loaded if each.dispatcher.stats.cache_misses}


@forks
def test_another_process_compiles_a_function_and_the_cache_brings_it_back(restart):
    for _ in range(2):
        assert caller()(np.arange(4.0), 2) == 11
        assert len(separate._specializations) == 2 and not compiled_here()
        restart()


def test_each_type_has_its_own_code_and_errors_pass_through(restart):
    total = caller()
    assert total(np.arange(4), 1) == 13 and total(np.arange(4) / 4, 1) == 4
    with pytest.raises(ValueError, match="negative start"):
        total(np.arange(4), -1)


def test_a_function_that_has_left_the_cache_is_compiled_again(restart, tmp_path):
    caller()(np.arange(4.0), 2)
    for path in tmp_path.rglob("*double*"):
        path.unlink()
    restart()
    assert caller()(np.arange(4.0), 2) == 11
    assert compiled_here() == {double, doubled_total}


@forks
@pytest.mark.parametrize("trouble", ["is refused", "dies", "needs a lock that was held"])
def test_a_function_is_compiled_here_if_the_other_process(trouble, restart, monkeypatch):
    fork, lock = os.fork, threading.Lock()

    def troubled_fork():
        if trouble == "is refused":
            raise BlockingIOError
        with lock:
            if child := fork():
                return child
            if trouble != "dies":
                lock.acquire(timeout=600)
            os._exit(1)

    monkeypatch.setattr(os, "fork", troubled_fork)
    monkeypatch.setattr(forking, "_MOST_IDLE_SECONDS", 0.1)
    assert caller()(np.arange(4.0), 2) == 11
    assert compiled_here() == {double, doubled_total}


@forks
def test_the_other_process_compiles_while_a_thread_reads_standard_input(restart, monkeypatch):
    source, sink = os.pipe()
    with open(source) as stdin:
        monkeypatch.setattr(sys, "stdin", stdin)
        reader = threading.Thread(target=stdin.readline)
        reader.start()
        try:
            assert caller()(np.arange(4.0), 2) == 11
        finally:
            os.close(sink)
            reader.join()
    assert not compiled_here()


@forks
def test_no_process_is_forked_for_a_function_that_is_on_disk(restart, monkeypatch):
    def another_caller(x):
        return doubled_total(x, len(x) - 1)

    caller()(np.arange(4.0), 2)
    restart()
    monkeypatch.setattr(os, "fork", lambda: pytest.fail("It forked."))
    assert compiled(another_caller)(np.arange(4.0)) == 6
