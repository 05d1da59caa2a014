import os
from functools import partial
from typing import NamedTuple

import numba
import numpy as np
import pytest
from numba.core.codegen import JITCPUCodegen

from tests.processes import FORK, on_a_full_disk, run_together
from torchdemand.core.jit.compiled import compiled, enabled, on_first_compile


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))


def had_to_compile(*dtypes):
    """Check a function's results as a new process would, with nothing in memory."""

    def last_doubled(x):
        return 2 * x[-1]

    function, compiles = compiled(last_doubled), []
    with on_first_compile(lambda: compiles.append(True)):
        for dtype in dtypes:
            assert function(np.arange(4, dtype=dtype)) == 6
    assert enabled()
    return bool(compiles)


def cached_files(folder):
    files = sorted(path for path in folder.rglob("*") if path.is_file())
    assert files
    return files


@pytest.mark.parametrize("second_cpu", [None, "another"])
def test_two_processes_that_compile_at_once_both_leave_the_right_code(second_cpu, monkeypatch):
    both_ready, first_wrote, second_done = FORK.Barrier(2), FORK.Event(), FORK.Event()
    replace, magic_tuple = os.replace, JITCPUCodegen.magic_tuple

    def use_second_cpu():
        if second_cpu:
            monkeypatch.setattr(
                JITCPUCodegen, "magic_tuple", lambda self: (*magic_tuple(self), second_cpu)
            )

    def first():
        def interrupted_by_second(*paths):
            if not first_wrote.is_set():
                both_ready.wait(60)
            replace(*paths)
            first_wrote.set()
            second_done.wait(60)

        os.replace = interrupted_by_second
        had_to_compile(np.int64)

    def second():
        def after_first(*paths):
            if not first_wrote.is_set():
                both_ready.wait(60)
                first_wrote.wait(60)
            replace(*paths)

        os.replace = after_first
        use_second_cpu()
        had_to_compile(np.float64)
        second_done.set()

    assert run_together(first, second) == [0, 0]
    use_second_cpu()
    assert not had_to_compile(np.float64)
    assert had_to_compile(np.int64) == bool(second_cpu)
    monkeypatch.setattr(JITCPUCodegen, "magic_tuple", magic_tuple)
    assert not had_to_compile(np.int64)


class Prices(NamedTuple):
    old: float
    new: float


class Elsewhere:
    class Prices(NamedTuple):
        new: float
        old: float


def test_named_tuples_with_one_name_do_not_share_a_file():
    @compiled
    def rise(prices):
        return prices.new - prices.old

    assert [rise(kind(old=1.0, new=3.0)) for kind in (Prices, Elsewhere.Prices)] == [2, 2]


DAMAGE = {
    "empty": lambda own, other: b"",
    "truncated": lambda own, other: own[: len(own) // 2],
    "zeroed in part": lambda own, other: own[:200] + bytes(400) + own[600:],
    "another signature's": lambda own, other: other,
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_is_compiled_again_and_replaced(damage, tmp_path):
    had_to_compile(np.int64, np.float64)
    files = cached_files(tmp_path)
    contents = [path.read_bytes() for path in files]
    for path, own, other in zip(files, contents, contents[::-1], strict=True):
        path.write_bytes(DAMAGE[damage](own, other))
    assert had_to_compile(np.int64, np.float64)
    assert not had_to_compile(np.int64, np.float64)


def test_code_still_runs_if_its_file_can_be_neither_read_nor_replaced(tmp_path):
    had_to_compile(np.int64)
    for path in cached_files(tmp_path):
        path.unlink()
        path.mkdir()
    assert had_to_compile(np.int64)


def test_a_full_disk_leaves_numba_on_and_no_file_behind(tmp_path):
    on_a_full_disk(partial(had_to_compile, np.int64), free_bytes=100)
    assert not any(path.is_file() for path in tmp_path.rglob("*"))
