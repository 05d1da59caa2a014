"""Several processes that use one folder."""

import errno
import os
import signal
import threading
from contextlib import suppress
from functools import partial
from pathlib import Path

import pytest

import torchdemand as td
from tests.helpers import deals, mix, quick, sales, sparse
from tests.processes import FORK, run_together


@pytest.fixture(scope="module")
def fits():
    return [quick(*mix(sales(1, 30), media=["tv"]), "prior", draws=5, seed=i) for i in range(3)]


def only_fit(folder):
    """The seed of the fit in a folder that holds nothing else."""
    assert sorted(path.suffix for path in folder.iterdir()) == [".json", ".safetensors"]
    return td.load(folder).settings["seed"]


def test_savers_that_overlap_leave_one_whole_fit(fits, tmp_path):
    meeting, replace = FORK.Barrier(len(fits)), os.replace

    def replace_then_meet(source, target):
        replace(source, target)
        if Path(target).name == "fit.json":
            with suppress(threading.BrokenBarrierError):  # savers that take turns cannot meet
                meeting.wait(1)

    def save(fit, times):
        os.replace = replace_then_meet
        for _ in range(times):
            fit.save(tmp_path / "fit")

    for times in (1, 5):
        assert run_together(*(partial(save, fit, times) for fit in fits)) == [0, 0, 0]
        assert only_fit(tmp_path / "fit") in (0, 1, 2)


def test_a_load_gets_the_new_fit_if_a_save_removes_the_old_one_meanwhile(
    fits, tmp_path, monkeypatch
):
    fits[0].save(tmp_path)
    read_bytes, waiting = Path.read_bytes, fits[:0:-1]

    def read_then_save(path):
        content = read_bytes(path)
        if path.name == "fit.json" and waiting:
            assert run_together(partial(waiting.pop().save, tmp_path)) == [0]
        return content

    monkeypatch.setattr(Path, "read_bytes", read_then_save)
    assert td.load(tmp_path).settings["seed"] == 2


@pytest.mark.parametrize("files_written", [0, 1])
def test_a_killed_saver_harms_neither_the_earlier_fit_nor_the_next(fits, tmp_path, files_written):
    def killed_save():
        steps = [os.replace] * files_written + [lambda *_: os.kill(os.getpid(), signal.SIGKILL)]
        os.replace = lambda *paths: steps.pop(0)(*paths)
        fits[1].save(tmp_path)

    fits[0].save(tmp_path)
    assert run_together(killed_save) == [-signal.SIGKILL]
    assert td.load(tmp_path).settings["seed"] == 0
    fits[2].save(tmp_path)
    assert only_fit(tmp_path) == 2


def test_loading_writes_nothing_so_the_folder_may_be_read_only(fits, tmp_path):
    fits[0].save(tmp_path)
    os.utime(tmp_path, ns=(0, 0))
    td.load(tmp_path)
    assert tmp_path.stat().st_mtime_ns == 0


def test_a_file_system_without_locks_can_be_saved_to(fits, tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("fcntl.flock", unsupported)
    fits[1].save(tmp_path)
    assert td.load(tmp_path).settings["seed"] == 1


def test_fit_many_does_not_replace_what_another_run_saved_meanwhile(tmp_path):
    table = deals(1)

    def run(build, seed):
        return td.fit_many(build, table, "store", tmp_path, workers=1, seed=seed)

    def build(rows):
        return sparse(rows, features=["brand"])

    def build_during_another_run(rows):
        assert run_together(partial(run, build, 1)) == [0]
        return build(rows)

    with pytest.warns(td.DataWarning, match="other data or arguments"):
        assert not run(build_during_another_run, 2)
    assert only_fit(tmp_path / "1") == 1
