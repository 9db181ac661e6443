"""Sweeps on a Dask scheduler that each test starts on the loopback address."""

import contextlib
import json
import os
import subprocess
import sys
import threading

import numpy as np
import pytest
from distributed import Client, LocalCluster
from test_store import assert_same_outcomes, sweep

import jplo
from jplo._runs import cluster as on_cluster

WORKER = """
import asyncio, sys, distributed, jax
jax.__version__ += ".other"

async def work():
    async with distributed.Worker(
        sys.argv[1], host="127.0.0.1", nthreads=2, dashboard=False, dashboard_address="127.0.0.1:0"
    ) as worker:
        await worker.finished()

asyncio.run(work())
"""


@contextlib.contextmanager
def connected(workers, **settings):
    """A client, and worker processes with settings of their own."""
    scheduler = {"dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"allowed_failures": 0}}
    flags = {"JAX_THREEFRY_PARTITIONABLE": "0", "JAX_DEFAULT_PRNG_IMPL": "rbg"}
    with (
        LocalCluster(n_workers=0, host="127.0.0.1", **(scheduler | settings)) as cluster,
        Client(cluster) as client,
    ):
        command = [sys.executable, "-c", WORKER, cluster.scheduler_address]
        started = [
            subprocess.Popen(command, env=os.environ | flags, stderr=subprocess.DEVNULL)
            for _ in range(workers)
        ]
        try:
            if workers:
                client.wait_for_workers(workers, timeout=120)
            yield client, started
        finally:
            for worker in started:
                worker.kill()
                worker.wait()


@pytest.mark.slow
def test_other_workers_give_the_same_trials_once_though_one_is_lost(tmp_path):
    with connected(2, scheduler_kwargs={}) as (client, workers):
        chunks = []

        def kill_one(count):
            chunks.append(count)
            if len(chunks) == 3:
                workers[0].kill()

        with pytest.warns(UserWarning, match=r"A worker has jax .*other"):
            remote, _ = sweep(tmp_path, trials=100, client=client, chunk_size=5, progress=kill_one)
        compiled = client.run(lambda: len(jplo._compile.programs.PROGRAMS._programs))

        def problem(key, d, m, k, snr_db, *, gain):
            A, b, *rest = jplo.draw_trial(key, d, m, k)
            return jplo.Trial(gain * A, gain**2 * b, *rest)

        own = {"problem": problem, "over": {"gain": [1.0, 2.0]}, "m": 32, "trials": 2}
        with pytest.warns(UserWarning, match=r"A worker has jax .*other"):
            varied, _ = sweep(None, client=client, metrics=lambda t, s: {"top": t.b.max()}, **own)
    np.testing.assert_allclose(
        varied.metrics["top"][..., 1, :], 4 * varied.metrics["top"][..., 0, :]
    )
    assert (varied.metrics["top"] > 0).all() and varied.finished.all()
    assert list(compiled.values()) == [1]
    assert sum(len(np.load(path)["m"]) for path in tmp_path.glob("chunks/*.npz")) == 200
    assert_same_outcomes(remote, sweep(None, trials=100)[0], atol=1e-10)
    ours, theirs = json.loads((tmp_path / "run.json").read_text())["versions"]
    assert theirs["jax"] == ours["jax"] + ".other"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:A worker has")
def test_a_chunk_that_kills_its_worker_ends_the_run_and_the_rest_is_kept(tmp_path):
    with connected(1) as (client, _), pytest.raises(RuntimeError, match="killed each worker"):

        def make_deadly(_):
            fault = "import jplo, os; jplo._runs.cluster.solve_chunk = lambda *_: os._exit(9)"
            client.run(exec, fault, {}, on_error="ignore")

        sweep(tmp_path, trials=100, client=client, chunk_size=5, progress=make_deadly)
    assert 5 <= jplo.load_run(tmp_path)["sparta"].finished.sum() < 200


def test_no_workers_and_then_no_scheduler(tmp_path, monkeypatch):
    monkeypatch.setattr(on_cluster, "_QUIET_SECONDS", 0)
    with connected(0) as (client, _):
        threads = client.nthreads

        def close_soon():
            threading.Timer(0.3, client.cluster.close).start()
            client.nthreads = threads
            return threads()

        client.nthreads = close_soon
        with (
            pytest.warns(UserWarning, match="no workers"),
            pytest.raises(OSError, match="was lost"),
        ):
            sweep(tmp_path, client=client)
