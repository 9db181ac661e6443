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
from typing import NamedTuple

import filelock
import jax
import numpy as np
import own_methods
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


def rows_of(folder, name="trials.csv"):
    with open(folder / name, newline="", encoding="utf-8") as stream:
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
    with filelock.FileLock(tmp_path / ".lock"), pytest.raises(ValueError, match="Another.*delete"):
        sweep(tmp_path)
    assert (tmp_path / "run.json").read_bytes() == before
    (tmp_path / "run.json").write_text(json.dumps(json.loads(before) | {"format": 4}))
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


@pytest.mark.skipif(sys.platform == "win32", reason="it sends POSIX signals")
@pytest.mark.parametrize("blow, status", [(signal.SIGINT, 130), (9, -9)])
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


@pytest.mark.parametrize("version", [1, 2])
def test_each_format_opens_whole_and_goes_on(tmp_path, version):
    fixture = FIXTURE.with_name(f"run_format_{version}")
    stored, rows = jplo.load_run(fixture)["sparta"], rows_of(fixture)
    assert stored.finished.all() and stored.error.shape == (2, 1, 2, 3)
    assert stored.error.ravel().tolist() == [float(row["error"]) for row in rows]
    assert (stored.revision == 1).all() and np.isnan(stored.seconds).all() == (version == 1)
    by_numpy = np.concatenate([np.load(path)["error"] for path in fixture.glob("chunks/*.npz")])
    assert sorted(by_numpy) == sorted(stored.error.ravel())
    shutil.copytree(fixture, tmp_path / "copy")
    with pytest.raises(ValueError, match='signal is "gaussian" there, but "flat" here'):
        sweep(tmp_path / "copy", signal="flat")
    wider, computed = sweep(tmp_path / "copy", snr_db=[30, None], trials=4)
    assert computed == 4 and (wider.error[..., :3] == stored.error).all()
    # The same seed must go on drawing the same problems.
    fresh, _ = sweep(None, snr_db=[30, None], trials=3)
    assert_same_outcomes(stored, fresh, atol=1e-5)


def test_a_kill_at_any_write_of_a_migration_loses_nothing(tmp_path, monkeypatch):
    old, replace = jplo.load_run(FIXTURE)["sparta"].error, os.replace

    for survived in range(4):  # The manifest, a chunk, and the two tables.
        live, frozen, writes = tmp_path / f"live{survived}", tmp_path / str(survived), []

        def freeze(source, target, live=live, frozen=frozen, writes=writes, survived=survived):
            if live in Path(target).parents and (writes.append(1) or len(writes) == survived + 1):
                shutil.copytree(live, frozen)  # What a kill would leave, with no cleaning up.
            replace(source, target)

        shutil.copytree(FIXTURE, live)
        monkeypatch.setattr(os, "replace", freeze)
        whole, _ = sweep(live, snr_db=[30, None], trials=4, chunk_size=4)
        assert json.loads((frozen / "run.json").read_text())["format"] == 1 + (survived > 0)
        np.testing.assert_array_equal(jplo.load_run(frozen)["sparta"].error[..., :3], old)
        sweep(frozen, snr_db=[30, None], trials=4)
        assert rows_of(frozen) == rows_of(live) and whole.finished.all()
        assert not list(frozen.rglob("*.partial"))


def edit_manifest(folder, edit):
    manifest = json.loads((folder / "run.json").read_text())
    edit(manifest)
    (folder / "run.json").write_text(json.dumps(manifest))


def test_auto_goes_on_from_the_release_as_a_later_revision(tmp_path):
    def as_auto(manifest):
        options = {"type": "Factored", "effort": 1.0, "rank": None, "starts": None, "steps": None}
        manifest["methods"]["sparta"]["options"] = options  # As release 0.1.0 wrote it.

    shutil.copytree(FIXTURE, tmp_path, dirs_exist_ok=True)
    edit_manifest(tmp_path, as_auto)
    auto = {"method": "auto", "label": "sparta", "trials": 4, "devices": 1, "lanes": 1}
    with pytest.raises(ValueError, match="other options"):
        sweep(tmp_path, **auto, effort=2)
    with pytest.warns(UserWarning, match="from revision 1 of the method. New .* revision 4"):
        mixed, _ = sweep(tmp_path, **auto)
    assert mixed.revision[0, 0, 0].tolist() == [1, 1, 1, 4]
    assert [row["revision"] for row in rows_of(tmp_path)[:7]] == list("1111114")
    cells = [(row["revision"], row["trials"]) for row in rows_of(tmp_path, "cells.csv")[:3]]
    assert cells == [("1", "3"), ("1", "3"), ("4", "1")]
    with pytest.raises(ValueError, match='type is "Auto" there'):
        sweep(tmp_path, **(auto | {"method": "factored"}))


def test_an_option_that_the_folder_lacks_is_accepted_only_at_its_default(tmp_path):
    sweep(tmp_path)
    edit_manifest(tmp_path, lambda run: run["methods"]["sparta"]["options"].pop("tolerance"))
    with pytest.raises(ValueError, match="tolerance is 1e-07 there, but 0.1 here"):
        sweep(tmp_path, method=jplo.Sparta(tolerance=0.1))
    assert sweep(tmp_path, trials=7)[1] == 2


def shifted(by):
    return lambda key, *shape, by=by: by + jax.random.normal(key, shape)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ensemble", "signal"])
def test_a_function_is_recognised_by_what_it_draws(tmp_path, name):
    def renamed(key, *shape):
        return jax.random.normal(key, shape)

    sweep(tmp_path, **{name: shifted(0.0)})
    for cells in {}, {"m": 20, "k": 3}:
        with pytest.raises(ValueError, match=f"given as {name} draws other numbers"):
            sweep(tmp_path, **{name: shifted(0.01)}, **cells)
    assert sweep(tmp_path, **{name: renamed})[1] == 0
    edit_manifest(tmp_path, lambda run: run["samples"].clear())  # As after a migration.
    with pytest.warns(UserWarning, match="cannot show"):
        sweep(tmp_path, **{name: shifted(0.0)})


def own_method(factor, number=1):
    class Constant(NamedTuple):
        revision = number

        def init(self, problem, key):
            return factor * problem.operator.adjoint(problem.amplitudes)

        def step(self, problem, state):
            return state

        def done(self, problem, state):
            return True

        def result(self, problem, state):
            return jplo.Estimate(state, 0)

    return Constant()


def test_a_method_is_recognised_by_what_it_computes(tmp_path):
    sweep(tmp_path, method=own_method(np.ones(12)))
    assert sweep(tmp_path, method=own_method(np.ones(12)), m=32)[1] == 0
    with pytest.raises(ValueError, match="computes something else.*revision = 2"):
        sweep(tmp_path, method=own_method(np.arange(12.0)))
    with pytest.warns(UserWarning, match="from revision 1"):
        assert sweep(tmp_path, method=own_method(np.arange(12.0), 2), trials=7)[1] == 2


@pytest.mark.parametrize("number", ["r7", 0, 1.5, None, 20260101120000])
def test_a_revision_attribute_with_another_meaning_counts_as_one(tmp_path, number):
    sweep(tmp_path, method=own_method(np.ones(12), number))
    assert {row["revision"] for row in rows_of(tmp_path)} == {"1"}


def test_boundary_agrees_with_the_full_grid_from_a_fifth_of_its_trials(tmp_path):
    grid = GRID | {"m": range(2, 33), "k": [1, 2], "trials": 100, "out": tmp_path}
    found = jplo.find_boundary(KEY, **grid)
    assert len(rows_of(tmp_path)) == found.result.finished.sum() <= 31 * 2 * 100 / 5
    full = jplo.Boundary.from_result(jplo.sweep(KEY, **grid))
    assert (found.m50_interval[:, 0] < full.m50).all() and (
        full.m50 < found.m50_interval[:, 1]
    ).all()
    np.testing.assert_array_equal(jplo.find_boundary(KEY, **grid).m90, found.m90)


ON_A_TERMINAL = {
    "flow": "e2a5fb6ad22ab768917463ab6312ab77d5d760e0f38726dd905fc89d2abc29d4",
    "adam": "9f0003d23036b1b55b12fe37f6231d998b48164db850192bb164bf68b87cde53",
}
"""The digests that release 0.2.0 stored for the same run, with its output on a terminal."""


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("had_terminal", [False, True])
@pytest.mark.parametrize("label", own_methods.METHODS)
def test_the_releases_digests_still_match(tmp_path, label, had_terminal):
    shutil.copytree(FIXTURE.with_name("run_own_methods"), tmp_path, dirs_exist_ok=True)
    manifest = json.loads((tmp_path / "run.json").read_text())
    (stored,) = manifest["methods"][label]["digests"]
    if stored["jax"] != jax.__version__:
        pytest.skip(f"a digest holds for one JAX, and these are of {stored['jax']}")
    if had_terminal:
        stored["digest"] = ON_A_TERMINAL[label]
        (tmp_path / "run.json").write_text(json.dumps(manifest))
    old = jplo.load_run(tmp_path)[label]
    grid = own_methods.GRID | {"method": own_methods.METHODS[label], "label": label, "trials": 3}
    wider, computed = sweep(tmp_path, **grid)
    assert computed == 1 and (wider.error[..., :2] == old.error).all()


def test_a_digest_does_not_depend_on_a_terminal(tmp_path, monkeypatch):
    sweep(tmp_path, method=own_method(np.ones(12)))
    plain = str(jax.make_jaxpr(jax.numpy.sin)(1.0))
    monkeypatch.setattr("jax._src.pretty_printer.CAN_USE_COLOR", True)
    assert str(jax.make_jaxpr(jax.numpy.sin)(1.0)) != plain
    sweep(tmp_path / "again", method=own_method(np.ones(12)))
    assert (tmp_path / "run.json").read_text() == (tmp_path / "again" / "run.json").read_text()
