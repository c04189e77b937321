"""Trials on Dask workers in other processes, on loopback."""

import os
import time

import pytest
from distributed import Client, LocalCluster
from helpers import assert_same, blobs, snapshot

import ffc
from ffc._runtime.dask_pool import DaskPool
from ffc._runtime.threads import Work


def two_workers():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 100}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        cluster.get_client() as client,
    ):
        client.wait_for_workers(2, timeout=120)
        yield client


client = pytest.fixture(two_workers, scope="module", name="client")
own_client = pytest.fixture(
    two_workers, name="own_client"
)  # Dask does not always replace a worker that a test kills.


@pytest.mark.parametrize("flavor", ["warming", "paper"])
def test_same_bits(adata, client, flavor):
    remote = ffc.tl.forest_fire(adata, flavor=flavor, client=client, copy=True)
    assert_same(snapshot(remote), snapshot(ffc.tl.forest_fire(adata, flavor=flavor, copy=True)))


def test_each_worker_receives_the_data_once_though_idle_copies_are_dropped(client, tmp_path):
    def arrive():
        with (tmp_path / str(os.getpid())).open("a") as log:
            log.write("x")
        return Shared()

    class Shared:
        def __reduce__(self):
            return arrive, ()

    done = []
    with DaskPool(Shared(), Work(client=client)) as pool:
        for _ in range(3):
            pool.run(lambda _, task: time.sleep(0.02) or task, range(8), done.append)
            client.amm.run_once()
            time.sleep(0.2)
    assert sorted(done) == sorted([*range(8)] * 3)
    assert [(tmp_path / str(pid)).read_text() for pid in client.run(os.getpid).values()] == [
        "x",
        "x",
    ]


def test_an_adaptive_cluster_starts_from_no_worker(clustered):
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "processes": False,
        "protocol": "tcp://",
    }
    with (
        LocalCluster(n_workers=0, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        cluster.adapt(minimum=0, maximum=1, interval="100ms")
        assert_same(ffc.tl.forest_fire(clustered, client=client, copy=True).obs, clustered.obs)


@pytest.mark.parametrize("n_lost", [1, 2])
def test_workers_lost_mid_run(adata, own_client, n_lost, monkeypatch, tmp_path):
    doomed, run = list(own_client.run(os.getpid).values())[:n_lost], DaskPool.run

    def dying(cluster, function, tasks, take):
        def task(shared, seeds):
            if os.getpid() in doomed:
                (tmp_path / str(os.getpid())).touch()
                os._exit(1)
            return function(shared, seeds)

        run(cluster, task, tasks, take)

    monkeypatch.setattr(DaskPool, "run", dying)
    remote = ffc.tl.forest_fire(adata, client=own_client, copy=True)
    assert list(tmp_path.iterdir())
    assert_same(snapshot(remote), snapshot(ffc.tl.forest_fire(adata, copy=True)))


def test_the_search_gives_the_same_bits(client, monkeypatch):
    monkeypatch.setattr("ffc._graph.search.EXACT_PAIRS", 0)
    adata, runs, run = blobs([3000, 2000], graph=False), [], DaskPool.run
    monkeypatch.setattr(DaskPool, "run", lambda *args: runs.append(run(*args)))
    assert_same(
        *(snapshot(ffc.pp.neighbors(adata, client=where, copy=True)) for where in (client, None))
    )
    assert len(runs) == 1
