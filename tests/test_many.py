import os
import signal

import distributed
import pandas as pd
import pytest

import torchdemand as td
from tests.helpers import deals, sparse


@pytest.fixture(scope="module")
def table():
    return deals(4).replace({"store": {1: "../up", 2: "North", 3: "north", 4: "=1+1"}})


def build(rows):
    return sparse(rows, features=["brand", "weather"])


@pytest.fixture(scope="module")
def expected(table):
    return {store: td.fit(*build(rows)).summary() for store, rows in table.groupby("store")}


def killing_once(marker):
    def builder(rows):
        if rows["store"].iloc[0] == "North" and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return build(rows)

    return builder


def assert_same(fits, expected):
    assert set(fits) == set(expected)
    for store, summary in expected.items():
        pd.testing.assert_frame_equal(fits[store].summary(), summary, check_exact=True)


def test_a_bad_partition_fails_alone_and_a_rerun_does_only_that(table, expected, tmp_path):
    out = tmp_path / "out"
    broken = table.assign(price=table["price"].mask(table["store"] == "north", -1))
    with pytest.warns(
        td.DataWarning, match="1 of 4 fits failed: 'north'.*'price' is zero or negative"
    ):
        assert len(td.fit_many(build, broken, "store", out, workers=1)) == 3
    fits = td.fit_many(build, table, "store", out, workers=1)
    assert fits.status["status"].value_counts().to_dict() == {"skipped": 3, "fitted": 1}
    assert_same(fits, expected)
    assert list(tmp_path.iterdir()) == [out]
    assert "\n'=1+1," in (out / "status.csv").read_text()

    changed = table.assign(units=table["units"].mask(table["store"] == "North", 2 * table["units"]))
    with pytest.warns(td.DataWarning, match="other data"):
        td.fit_many(build, changed, "store", out, workers=1)
    status = td.fit_many(build, changed, "store", out, workers=1, overwrite=True).status
    assert status.index[status["status"] == "fitted"].tolist() == ["North"]


def test_local_processes_give_the_same_fits_though_one_is_killed(table, expected, tmp_path):
    assert_same(td.fit_many(killing_once(tmp_path / "died"), table, "store", workers=2), expected)
    assert (tmp_path / "died").exists()


@pytest.mark.filterwarnings("ignore:.*differ only by spaces or case")
def test_a_cluster_gives_the_same_fits_and_folds_though_a_worker_is_killed(
    table, expected, tmp_path
):
    settings = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "local_directory": tmp_path,
    }
    with distributed.LocalCluster(n_workers=2, threads_per_worker=2, **settings) as cluster:
        address = cluster.scheduler_address
        fits = td.fit_many(killing_once(tmp_path / "died"), table, "store", cluster=address)
        with distributed.Client(address) as client:
            remote = td.backtest(*sparse(table), 4, 2, cluster=client)
    assert (tmp_path / "died").exists()
    assert_same(fits, expected)
    pd.testing.assert_frame_equal(remote.scores, td.backtest(*sparse(table), 4, 2).scores)


def test_a_fit_saved_by_hand_is_not_replaced(table, tmp_path):
    rows = table[table["store"] == "north"]
    td.fit(*sparse(rows, features=["brand"])).save(tmp_path / "north")
    before = (tmp_path / "north" / "fit.json").read_bytes()
    with pytest.warns(td.DataWarning, match="other data"):
        td.fit_many(build, rows, "store", tmp_path, workers=1)
    assert (tmp_path / "north" / "fit.json").read_bytes() == before
