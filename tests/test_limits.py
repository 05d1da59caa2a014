import gc
import subprocess
import sys
import textwrap
import weakref

import numpy as np
import pandas as pd
import psutil
import pytest

import torchdemand as td
from tests.helpers import mix, quick


@pytest.mark.skipif(sys.platform != "linux", reason="needs an address-space limit")
def test_what_cannot_fit_is_refused_with_an_estimate_under_a_memory_cap(tmp_path):
    script = """
        import gzip, resource, numpy as np, pandas as pd, psutil, torchdemand as td
        read, build = td.read_table, td.Panel.from_frame
        with open("huge.csv", "wb") as file:
            file.truncate(5 * 10**9)
        open("bomb.csv.gz", "wb").write(gzip.compress(b"0" * 10**7) * 1000)
        ids = np.arange(20_000)
        cap = psutil.Process().memory_info().vms + 5 * 10**8
        resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
        for work in (
            lambda: read("huge.csv"),
            lambda: read("bomb.csv.gz"),
            lambda: build(pd.DataFrame({"week": ids, "store": ids}), "week", "store"),
        ):
            try:
                work()
            except td.DataError as error:
                print(error)
    """
    command = [sys.executable, "-c", textwrap.dedent(script)]
    lines = subprocess.run(
        command, cwd=tmp_path, capture_output=True, text=True, check=True
    ).stdout.splitlines()
    assert len(lines) == 3 and all(" GB" in line for line in lines)


@pytest.mark.parametrize("frequency", ["D", "7D", "MS"])
def test_one_mistyped_year_is_refused(frequency):
    dates = pd.date_range("2021-01-04", periods=150, freq=frequency)
    stray = pd.date_range(dates[0], "2121-12-31", freq=frequency)[-1]
    with pytest.raises(td.DataError, match=r"2121.*mistyped"):
        td.Panel.from_frame(pd.DataFrame({"week": [*dates, stray]}), "week")


def test_twenty_fits_in_a_row_do_not_grow_memory(frame):
    sizes, models = [], []
    for _ in range(20):
        fit = quick(*mix(frame, saturation="none", lags=1), warmup=3)
        td.analysis.roi(fit), fit.predict()
        models.append(weakref.ref(fit.model))
        del fit
        gc.collect()
        sizes.append(psutil.Process().memory_info().rss)
    assert not any(model() for model in models)
    assert np.max(sizes[10:]) - np.max(sizes[:10]) < 20e6
