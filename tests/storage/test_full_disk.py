import io
import sys
import threading
import warnings

import pytest
import torch

import torchdemand as td
from tests.helpers import deals, mix, quick, sales, sparse
from tests.processes import on_a_full_disk


def small_fit(**options):
    return quick(*mix(sales(1, 30), media=["tv"]), **options)


@pytest.fixture(scope="module")
def expected():
    return small_fit()


@pytest.mark.parametrize(
    ("option", "free_bytes"), [("checkpoint", 100), ("log_dir", 0), ("log_dir", 100)]
)
def test_a_fit_warns_once_and_goes_on(expected, tmp_path, undrawn, option, free_bytes):
    def fit():
        threading.excepthook = (crashes := []).append
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = small_fit(**{option: tmp_path / "run"}, checkpoint_seconds=0)
        torch.testing.assert_close(found.result.draws, expected.result.draws, rtol=0, atol=0)
        assert sum("could not be written" in str(each.message) for each in caught) == 1
        assert not crashes

    on_a_full_disk(fit, free_bytes)
    assert not list(tmp_path.glob(".*"))


def test_a_save_raises_and_keeps_the_earlier_fit(expected, tmp_path):
    def save():
        with pytest.raises(OSError, match="File too large"):
            small_fit(seed=1).save(tmp_path)

    expected.save(tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    on_a_full_disk(save, 100)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_progress_that_is_redirected_to_a_full_disk_does_not_stop_a_fit(monkeypatch):
    monkeypatch.setattr("torchdemand.tracking.tracker._REDIRECTED_REDRAW_SECONDS", 0)
    with io.TextIOWrapper(io.FileIO("/dev/full", "w"), write_through=True) as full:
        monkeypatch.setattr(sys, "stderr", full)
        assert small_fit(progress=True).method == "hmc"


def test_fit_many_reports_a_log_that_it_could_not_write(tmp_path, monkeypatch, undrawn):
    def full(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr("tensorboard.summary.writer.record_writer.RecordWriter.write", full)
    with pytest.warns(td.DataWarning, match="gave warnings"):
        fits = td.fit_many(sparse, deals(1), "store", workers=1, log_dir=tmp_path)
    assert len(fits) == 1 and "No space left" in fits.status["warnings"].iloc[0]


def test_a_log_folder_that_is_a_file_is_refused(tmp_path):
    (tmp_path / "logs").touch()
    with pytest.raises(NotADirectoryError, match="log_dir must be a folder"):
        small_fit(log_dir=tmp_path / "logs")
