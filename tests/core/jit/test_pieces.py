import multiprocessing
import os
import sys
import time

import numba
import numpy as np
import pytest

from torchdemand.core.jit import pieces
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
    """An empty cache, and a way to forget all pieces as a new process would."""

    def forget():
        _OLD.append({})
        monkeypatch.setattr(pieces, "_pieces", _OLD[-1])

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(pieces, "usable_cores", lambda: 2)
    forget()
    return forget


def compiled_here():
    loaded = pieces._pieces.values()
    return {piece.function for piece in loaded if piece.dispatcher.stats.cache_misses}


@forks
def test_another_process_compiles_a_piece_and_the_cache_brings_it_back(restart):
    for _ in range(2):
        assert caller()(np.arange(4.0), 2) == 11
        assert len(pieces._pieces) == 2 and not compiled_here()
        restart()


def test_each_type_has_its_own_piece_and_errors_pass_through(restart):
    total = caller()
    assert total(np.arange(4), 1) == 13 and total(np.arange(4) / 4, 1) == 4
    with pytest.raises(ValueError, match="negative start"):
        total(np.arange(4), -1)


def test_a_piece_that_has_left_the_cache_is_compiled_again(restart, tmp_path):
    caller()(np.arange(4.0), 2)
    for path in tmp_path.rglob("*double*"):
        path.unlink()
    restart()
    assert caller()(np.arange(4.0), 2) == 11
    assert compiled_here() == {double, doubled_total}


def refuse():
    raise BlockingIOError


@forks
@pytest.mark.parametrize("trouble", ["is refused", "dies", "hangs", "is a daemon's"])
def test_a_piece_is_compiled_here_if_the_other_process(trouble, restart, monkeypatch):
    monkeypatch.setattr(pieces, "_PATIENCE", 0.1)
    changes = {
        "is refused": (os, "fork", refuse),
        "dies": (pieces._Piece, "_alone", lambda _: os._exit(1)),
        "hangs": (pieces._Piece, "_alone", lambda _: time.sleep(60)),
        "is a daemon's": (multiprocessing.current_process(), "daemon", True),
    }
    monkeypatch.setattr(*changes[trouble])
    assert caller()(np.arange(4.0), 2) == 11
    assert compiled_here() == {double, doubled_total}
