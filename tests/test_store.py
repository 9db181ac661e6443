import csv
import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import filelock
import jax
import numpy as np
import pytest

import jplo

KEY = jax.random.key(0)
GRID = {"d": 12, "m": [16, 32], "k": 2, "trials": 6, "method": "sparta"}
FIXTURE = Path(__file__).parent / "fixtures" / "run_format_1"


def sweep(out, **changes):
    """The result, and how many trials were computed."""
    chunks = []
    result = jplo.sweep(KEY, **(GRID | {"out": out, "progress": chunks.append} | changes))
    return result, sum(chunks)


def rows_of(folder):
    with open(folder / "trials.csv", newline="", encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


def assert_same_outcomes(first, second, atol):
    """For two programs. A flow that never settles amplifies their rounding, and just fails."""
    settled = np.asarray(first.iterations) < 1000
    errors = np.asarray(first.error), np.asarray(second.error)
    assert settled.mean() > 0.7
    np.testing.assert_allclose(errors[0][settled], errors[1][settled], atol=atol)
    np.testing.assert_array_equal(errors[0] < 1e-3, errors[1] < 1e-3)


def test_only_new_trials_are_computed(tmp_path):
    first, computed = sweep(tmp_path, chunk_size=5)
    assert_same_outcomes(first, jplo.sweep(KEY, **GRID), atol=1e-9)
    kept = {path: path.read_bytes() for path in tmp_path.glob("chunks/*")}
    assert (computed, len(kept), sweep(tmp_path)[1]) == (12, 3, 0)
    wider, computed = sweep(tmp_path, m=[16, 24, 32], trials=8)
    assert computed == 12 and len(rows_of(tmp_path)) == 24
    np.testing.assert_array_equal(wider.error[::2, ..., :6], first.error)
    assert (
        sweep(tmp_path, method=jplo.Sparta(step_size=None, max_iterations=5), label="=short")[1]
        == 12
    )
    assert {row["method"] for row in rows_of(tmp_path)} == {"sparta", "'=short"}
    assert all(path.read_bytes() == content for path, content in kept.items())
    np.testing.assert_array_equal(jplo.load_run(tmp_path)["sparta"].error, wider.error)


def test_conflicts_and_a_second_writer_are_refused(tmp_path):
    sweep(tmp_path)
    before = (tmp_path / "run.json").read_bytes()
    with pytest.raises(ValueError, match="d is 12 there, but 13 here"):
        sweep(tmp_path, d=13)
    with pytest.raises(ValueError, match="max_iterations is 1000 there, but 5 here"):
        sweep(tmp_path, method=jplo.Sparta(max_iterations=5))
    with filelock.FileLock(tmp_path / ".lock"), pytest.raises(ValueError, match="Another process"):
        sweep(tmp_path)
    assert (tmp_path / "run.json").read_bytes() == before
    (tmp_path / "run.json").write_text(json.dumps(json.loads(before) | {"format": 2}))
    with pytest.raises(ValueError, match="Upgrade jplo"):
        sweep(tmp_path)
    (tmp_path / "run.json").unlink()
    with pytest.raises(ValueError, match="holds results but no run.json"):
        sweep(tmp_path)


def test_a_damaged_chunk_is_named_and_computed_again(tmp_path):
    whole, _ = sweep(tmp_path, chunk_size=4)
    victim = next(tmp_path.glob("chunks/*.npz"))
    victim.write_bytes(victim.read_bytes()[:-40])
    with pytest.warns(UserWarning, match=victim.name):
        assert jplo.load_run(tmp_path)["sparta"].finished.sum() == 8
    with pytest.warns(UserWarning, match=victim.name):
        mended, computed = sweep(tmp_path)
    assert computed == 4
    np.testing.assert_array_equal(mended.error, whole.error)


def test_a_full_disk_loses_only_the_chunk_in_flight(tmp_path, monkeypatch):
    def fill_the_disk(_):
        def refuse(_):
            raise OSError(errno.ENOSPC, "No space left on device")

        monkeypatch.setattr(os, "fsync", refuse)

    with pytest.raises(OSError, match="No space left"):
        sweep(tmp_path, chunk_size=5, progress=fill_the_disk)
    monkeypatch.undo()
    assert len(list((tmp_path / "chunks").iterdir())) == 1 and sweep(tmp_path)[1] == 7


@pytest.mark.parametrize("blow, status", [(signal.SIGINT, 130), (signal.SIGKILL, -9)])
def test_a_killed_command_ends_like_an_unbroken_one(tmp_path, blow, status):
    options = "sweep --d 12 --m 16,32 --k 2 --trials 400 --method sparta --chunk-size 4 --cores 2"
    command = [sys.executable, "-m", "jplo", *options.split(), "--out", tmp_path / "broken"]
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A child inherits "ignore".
    with subprocess.Popen(command) as process:
        while len(list(tmp_path.glob("broken/chunks/*.npz"))) < 2 and process.poll() is None:
            time.sleep(0.005)
        process.send_signal(blow)
    assert process.returncode == status
    assert 8 <= jplo.load_run(tmp_path / "broken")["sparta"].finished.sum() < 800
    resumed = subprocess.run(command, capture_output=True, text=True, check=True)
    assert resumed.stderr == ""  # No progress bar in a log.
    sweep(tmp_path / "whole", trials=400)
    assert rows_of(tmp_path / "broken") == rows_of(tmp_path / "whole")


def test_format_1_opens_whole_and_goes_on(tmp_path):
    stored, rows = jplo.load_run(FIXTURE)["sparta"], rows_of(FIXTURE)
    assert stored.finished.all() and stored.error.shape == (2, 1, 2, 3)
    assert stored.error.ravel().tolist() == [float(row["error"]) for row in rows]
    by_numpy = np.concatenate([np.load(path)["error"] for path in FIXTURE.glob("chunks/*.npz")])
    assert sorted(by_numpy) == sorted(stored.error.ravel())
    shutil.copytree(FIXTURE, tmp_path / "copy")
    assert sweep(tmp_path / "copy", snr_db=[30, None], trials=4)[1] == 4
    # The same seed must go on drawing the same problems.
    fresh, _ = sweep(None, snr_db=[30, None], trials=3)
    assert_same_outcomes(stored, fresh, atol=1e-5)


def test_a_folder_that_recorded_auto_as_factored_goes_on(tmp_path):
    """As release 0.1.0 wrote it."""
    grid = {"d": 20, "m": 40, "out": tmp_path, "devices": 1}
    jplo.sweep(KEY, **grid, k=3, trials=2, method=jplo.Factored(), label="auto")
    assert jplo.sweep(KEY, **grid, k=3, trials=3).finished.sum() == 3
    with pytest.raises(ValueError, match="other options"):
        jplo.sweep(KEY, **grid, k=3, trials=3, effort=2)
    with pytest.warns(UserWarning, match="also use message passing"):
        assert jplo.sweep(KEY, **grid, k=13, trials=1).finished.all()


def test_boundary_agrees_with_the_full_grid_from_a_fifth_of_its_trials(tmp_path):
    grid = GRID | {"m": range(2, 33), "k": [1, 2], "trials": 100, "out": tmp_path}
    found = jplo.find_boundary(KEY, **grid)
    assert len(rows_of(tmp_path)) == found.result.finished.sum() <= 31 * 2 * 100 / 5
    full = jplo.Boundary.from_result(jplo.sweep(KEY, **grid))
    assert (found.m50_interval[:, 0] < full.m50).all() and (
        full.m50 < found.m50_interval[:, 1]
    ).all()
    np.testing.assert_array_equal(jplo.find_boundary(KEY, **grid).m90, found.m90)


def test_a_cluster_that_loses_a_worker_returns_each_trial_once(tmp_path):
    from distributed import Client, LocalCluster

    with (
        LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster) as client,
    ):
        command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
        command += ["--host", "127.0.0.1", "--nthreads", "2", "--no-nanny", "--no-dashboard"]
        command += ["--dashboard-address", "127.0.0.1:0"]
        workers = [subprocess.Popen(command, stderr=subprocess.DEVNULL) for _ in range(2)]
        try:
            client.wait_for_workers(2, timeout=120)
            chunks = []

            def kill_one(count):
                chunks.append(count)
                if len(chunks) == 3:
                    workers[0].kill()

            remote, _ = sweep(tmp_path, trials=100, client=client, chunk_size=5, progress=kill_one)
            compiled = client.run(
                lambda: jplo._solve.compiling.programs._program.cache_info().misses
            )
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
    assert list(compiled.values()) == [1]
    assert sum(len(np.load(path)["m"]) for path in tmp_path.glob("chunks/*.npz")) == 200
    assert_same_outcomes(remote, sweep(None, trials=100)[0], atol=1e-10)
