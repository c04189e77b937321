"""Trials on Dask workers in other processes, on loopback."""

import os

import pytest
from distributed import Client, LocalCluster
from helpers import assert_same, snapshot

import ffc
from ffc._core.cluster import Cluster


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 100}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        yield client


@pytest.mark.parametrize("flavor", ["warming", "paper"])
def test_same_bits_and_one_transfer(adata, client, flavor, monkeypatch):
    sent, scatter = [], client.scatter
    monkeypatch.setattr(client, "scatter", lambda *args, **options: sent.append(1) or scatter(*args, **options))
    remote = ffc.tl.forest_fire(adata, flavor=flavor, client=client, copy=True)
    assert_same(snapshot(remote), snapshot(ffc.tl.forest_fire(adata, flavor=flavor, copy=True)))
    assert len(sent) == 1


@pytest.mark.parametrize("n_lost", [1, 2])
def test_workers_lost_mid_run(adata, client, n_lost, monkeypatch, tmp_path):
    client.wait_for_workers(2)
    doomed, run = list(client.run(os.getpid).values())[:n_lost], Cluster.run

    def dying(cluster, function, tasks, take):
        def task(shared, seeds):
            if os.getpid() in doomed:
                (tmp_path / str(os.getpid())).touch()
                os._exit(1)
            return function(shared, seeds)

        run(cluster, task, tasks, take)

    monkeypatch.setattr(Cluster, "run", dying)
    remote = ffc.tl.forest_fire(adata, client=client, copy=True)
    assert list(tmp_path.iterdir())
    assert_same(snapshot(remote), snapshot(ffc.tl.forest_fire(adata, copy=True)))
