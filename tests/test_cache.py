import json
import os
import subprocess
import sys
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jplo
from jplo._compile import disk_cache as cache
from jplo._compile import programs, xla_options
from jplo._foundations.identity import describe, holds_own_code

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="XDG_CACHE_HOME sets the folder")

X = np.arange(3.0)


def _double(x):
    return 2 * jnp.sin(x)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty cache, and no other."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("JPLO_NO_CACHE", raising=False)
    before = jax.config.values["jax_compilation_cache_dir"]
    jax.config.update("jax_compilation_cache_dir", None)
    yield tmp_path / "jplo"
    jax.config.update("jax_compilation_cache_dir", before)


def compiles(x=X):
    """Whether a process that had not seen this program would have to compile it."""
    heard = []
    with programs.on_compiling(heard.append):
        found = programs.Programs().get(_double, (x,), False).wait()(x)
    np.testing.assert_allclose(found, 2 * np.sin(x), rtol=1e-6)
    return any(heard)


def test_a_program_is_kept_for_its_user_alone(folder):
    assert [compiles(), compiles(), compiles(X[:2])] == [True, False, True]
    assert folder.stat().st_mode & 0o777 == 0o700
    assert [path.stat().st_mode & 0o777 for path in folder.iterdir()] == [0o600] * 2
    for path in folder.iterdir():
        path.chmod(0o666)
    assert [compiles(), compiles()] == [True, False]
    folder.chmod(0o777)
    assert [compiles(), compiles()] == [True, True]


def test_a_loaded_programs_output_has_the_usual_type(folder):
    compiles()
    loaded = programs.Programs().get(_double, (X,), False).wait()(X)
    assert jax.typeof(loaded) == jax.typeof(jnp.asarray(X))
    np.testing.assert_allclose(jax.grad(lambda v: jnp.where(X > 0, v, 0) @ X)(loaded), X)


@pytest.mark.parametrize("what", ["source", "jax", "processor", "flags", "setting"])
def test_an_entry_from_elsewhere_is_never_used(folder, monkeypatch, what):
    compiles()
    if what == "source":
        monkeypatch.setattr(cache, "_SOURCE", "edited")
    elif what == "jax":
        monkeypatch.setattr(jax, "__version__", "0.0.1")
    elif what == "processor":
        monkeypatch.setattr(cache, "_processor", lambda: "another")
    elif what == "flags":
        monkeypatch.setenv("XLA_FLAGS", os.environ.get("XLA_FLAGS", "") + " ")
    with jax.default_matmul_precision("bfloat16" if what == "setting" else None):
        assert compiles()


@pytest.mark.parametrize("damage", ["cut", "flipped", "empty", "swapped"])
def test_a_damaged_entry_is_replaced(folder, damage):
    compiles(X[:2])
    other = next(folder.iterdir())
    compiles()
    (entry,) = set(folder.iterdir()) - {other}
    content = entry.read_bytes()
    flipped = content[:500] + bytes([content[500] ^ 1]) + content[501:]
    forms = {"cut": content[:-9], "flipped": flipped, "empty": b"", "swapped": other.read_bytes()}
    entry.write_bytes(forms[damage])
    assert [compiles(), compiles()] == [True, False]


def test_no_cache_and_no_writable_home_cost_only_time(folder, monkeypatch):
    monkeypatch.setenv("JPLO_NO_CACHE", "1")
    assert compiles() and compiles() and not folder.exists()
    monkeypatch.setenv("JPLO_NO_CACHE", "0")
    folder.write_text("Not even root can make a folder here.")
    assert compiles() and compiles()


def test_a_full_disk_leaves_nothing_behind(folder, monkeypatch):
    def refuse(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "replace", refuse)
    assert compiles() and not any(folder.iterdir())


def test_the_entry_used_longest_ago_makes_room(folder, monkeypatch):
    compiles()
    (folder / "notes.txt").write_text("not ours")
    size = next(folder.glob("*.program")).stat().st_size
    monkeypatch.setattr(cache, "MOST_BYTES", 2.5 * size)
    compiles(X[:2])
    for path in folder.iterdir():
        os.utime(path, (1, 1))
    assert [compiles(), compiles(np.arange(4.0))] == [False, True]
    assert len(list(folder.glob("*.program"))) == 2 and (folder / "notes.txt").exists()
    assert [compiles(), compiles(X[:2])] == [False, True]


def test_a_crowded_process_lets_go_of_programs_but_not_at_every_call(monkeypatch):
    owner, (count, limit) = programs.Programs(), programs.memory_mappings()
    held = weakref.ref(owner.get(_double, (X,), False).wait())
    assert 0 < count < limit and held() is owner.get(_double, (X,), False).wait()
    monkeypatch.setattr(programs, "memory_mappings", lambda: (limit, limit))
    owner.get(_double, (X[:2],), False).wait()
    assert held() is None and len(owner._programs) == 1
    np.testing.assert_allclose(owner.get(_double, (X,), False).wait()(X), 2 * np.sin(X))
    assert len(owner._programs) == 2


def test_a_users_code_is_never_keyed():
    class Mine(jplo.Factored):
        pass

    def ensemble(given):
        return jplo._sweeps.ensembles.resolve_ensemble(given, 4, [8])

    sampler = ensemble(lambda key, m, d: jnp.ones((m, d)))
    assert all(map(holds_own_code, [Mine(), jplo.Function(jnp.fft.fft, 4), sampler]))
    assert not any(map(holds_own_code, [jplo.Factored(rank=2), ensemble("fourier")]))
    assert describe(jplo.Factored(rank=2)) != describe(jplo.Factored(rank=3))


def test_an_option_that_xla_has_dropped_costs_only_time(folder, monkeypatch):
    monkeypatch.setattr(xla_options, "_options_for", lambda *_: {"xla_cpu_gone": True})
    assert [compiles(), compiles()] == [True, False]


def test_names_that_jax_does_not_promise_cost_only_time(tmp_path):
    program = """
import sys, jax, jax.extend.core, jax.extend.random
sys.modules["jax.experimental.serialize_executable"] = None
jax.extend.core.get_opaque_trace_state = jax.extend.random.define_prng_impl = None
del jax.extend.core.get_opaque_trace_state, jax.extend.random.define_prng_impl
import jplo
draw = lambda: jplo.draw_trial(jax.random.key(0), 3, 2, 1).A
assert (draw() == jax.jit(draw)()).all()
print(draw().tolist())
"""
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    found = json.loads(subprocess.check_output([sys.executable, "-c", program], env=environment))
    np.testing.assert_allclose(found, jplo.draw_trial(jax.random.key(0), 3, 2, 1).A, rtol=1e-6)
    assert not list(tmp_path.glob("jplo/*"))


def test_loading_leaves_stderr_alone(folder, monkeypatch, capfd):
    compiles()
    with monkeypatch.context() as patch:
        patch.setattr(os, "dup2", None)
        assert not compiles()
    assert capfd.readouterr().err == ""


PROCESS = """
import json, sys, jax, numpy as np
jax.config.update("jax_enable_x64", True)
key, before, events = jax.random.key(0), dict(jax.config.values), []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
import jplo
m, k = map(int, sys.argv[1:])
A = np.random.default_rng(0).standard_normal((m, 8))
x = np.asarray(jplo.solve(A, (2 * A[:, 1] + A[:, 5]) ** 2, k).x)
error = np.asarray(jplo.sweep(key, 8, m, k, trials=2, method="swf").error)
assert before.items() <= jax.config.values.items() and np.isfinite(error).all()
np.testing.assert_allclose(x, [0, 2, 0, 0, 0, 1, 0, 0], atol=1e-9)
print(json.dumps([name for name in events if "/compile/" in name]))
"""


def test_two_processes_at_once_and_a_third_that_neither_traces_nor_compiles(tmp_path):
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    del environment["JAX_COMPILATION_CACHE_DIR"], environment["TF_CPP_MIN_LOG_LEVEL"]

    def start(m, k):
        command = [sys.executable, "-c", PROCESS, str(m), str(k)]
        return subprocess.Popen(command, env=environment, stdout=-1, stderr=-1)

    first = [process.communicate() for process in [start(30, 2), start(30, 2)]]
    assert any(json.loads(events) for events, _ in first) and not any(e for _, e in first)
    assert len(list(tmp_path.glob("jplo/*"))) == 4
    assert start(27, 3).communicate() == (b"[]\n", b"")


@pytest.mark.slow
def test_a_program_from_jaxs_own_cache_is_not_kept_without_its_code(tmp_path):
    program = "import jax, jplo; print(jplo.draw_trial(jax.random.key(0), 3, 2, 1).b)"
    environment = os.environ | {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }

    def run():
        return subprocess.check_output([sys.executable, "-c", program], env=environment)

    first = run()
    (entry,) = tmp_path.glob("jplo/*")
    entry.unlink()
    assert first == run() == run()
