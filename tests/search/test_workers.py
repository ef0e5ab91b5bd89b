import _thread
import multiprocessing
import os
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pandas as pd
import pytest
from threadpoolctl import threadpool_info

import projsel as ps
from projsel.runtime.workers import Workers

OPTIONS = {"n_draws": 30, "n_clusters": 3, "max_terms": 4, "n_loo": 40, "seed": 1}


@pytest.mark.parametrize("exact", [False, True])
def test_results_do_not_depend_on_the_workers(mixed, exact):
    expected = ps.select(mixed, exact=exact, n_jobs=1, **OPTIONS)
    with ThreadPoolExecutor(3) as threads:
        for where in ({"n_jobs": 4}, {"executor": threads}):
            found = ps.select(mixed, exact=exact, **where, **OPTIONS)
            pd.testing.assert_frame_equal(found.summary(), expected.summary(), check_exact=True)


def test_a_process_pool_gives_the_same(mixed):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        found = ps.select(mixed, exact=True, executor=pool, **OPTIONS)
    pd.testing.assert_frame_equal(
        found.summary(), ps.select(mixed, exact=True, **OPTIONS).summary()
    )


def test_dask_survives_a_worker_that_dies_mid_run(mixed, tmp_path):
    from dask.distributed import Client, LocalCluster, WorkerPlugin

    marker = tmp_path / "died"

    class DieOnce(WorkerPlugin):
        def transition(self, key, start, finish, **_):
            if finish == "executing" and not marker.exists():
                marker.touch()
                os._exit(1)

    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster) as client:
        client.register_plugin(DieOnce())
        found = ps.select(mixed, executor=client, **OPTIONS)
    assert marker.exists()
    pd.testing.assert_frame_equal(found.summary(), ps.select(mixed, **OPTIONS).summary())


def test_blas_has_one_thread_in_tasks():
    found = Workers(2).map(lambda _: threadpool_info(), [0, 1])
    assert {
        pool["num_threads"] for info in found for pool in info if pool["user_api"] == "blas"
    } == {1}


@pytest.mark.usefixtures("interruptible")
def test_ctrl_c_drops_the_waiting_tasks():
    started = []

    def task(item):
        started.append(item)
        if item in (50, 500):  # Python loses an interrupt that lands in a finaliser
            threading.Thread(target=_thread.interrupt_main).start()
        time.sleep(0.02)

    with pytest.raises(KeyboardInterrupt):
        Workers(2).map(task, range(2000))
    assert len(started) < 1000
