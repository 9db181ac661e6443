"""Compiled programs on disk. Whatever goes wrong here costs only the time to compile."""

import contextlib
import copyreg
import functools
import hashlib
import os
import pickle
import platform
import stat
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import jaxlib.utils
import numpy as np
import platformdirs

from jplo._foundations.atomic import PARTIAL_SUFFIX, atomic_file

MOST_BYTES = 2**28
"""Past this size, the entries that were used longest ago are deleted."""

_SUFFIX = ".program"
_ABANDONED_SECONDS = 3600
_DIGEST_BYTES = 32
_HARMLESS_SETTINGS = ("_cache", "_log", "_traceback", "_dump")


def _digest_of_source() -> str | None:
    root, digest = Path(__file__).parents[1], hashlib.sha256()
    try:
        paths = sorted(root.rglob("*.py"))
        for path in paths:
            digest.update(path.relative_to(root).as_posix().encode() + b"\0" + path.read_bytes())
    except OSError:
        return None
    return digest.hexdigest() if paths else None


# Read on import: files that are edited later are not the code that runs.
_SOURCE = _digest_of_source()


@functools.cache
def _processor() -> str:
    """Machine code is only safe on its own kind of processor, and a home folder may be shared."""
    kinds = ("model name", "flags", "Features", "CPU implementer", "CPU part")
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        if found := sorted({line for line in lines if line.startswith(kinds)}):
            return "".join(found)
    return platform.node() + platform.processor()


def available_cores() -> int:
    """How many this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _environment() -> tuple[Any, ...]:
    """All that shapes a program, beyond its function and its arguments."""
    settings = sorted(
        (name, repr(value))
        for name, value in jax.config.values.items()
        if not any(part in name for part in _HARMLESS_SETTINGS)
    )
    versions = sys.version, jax.__version__, jaxlib.__version__, np.__version__
    devices = [(d.device_kind, d.client.platform_version) for d in jax.local_devices()]
    hardware = platform.system(), platform.machine(), _processor(), available_cores(), devices
    flags = [os.environ.get(name) for name in ("XLA_FLAGS", "LIBTPU_INIT_ARGS")]
    return _SOURCE, versions, settings, flags, hardware


def _is_private(status: os.stat_result) -> bool:
    """An entry is code that will be run, so nobody else may have been able to write it."""
    if not hasattr(os, "getuid"):
        return True  # On Windows the folder lies in the user's own profile.
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def is_off() -> bool:
    """Whether the user asked for no cache."""
    return os.environ.get("JPLO_NO_CACHE", "") not in ("", "0")


def _folder() -> Path | None:
    if is_off() or _SOURCE is None:
        return None
    chosen = jax.config.values["jax_compilation_cache_dir"]
    try:
        is_local = chosen and "://" not in chosen
        folder = Path(chosen, "jplo") if is_local else platformdirs.user_cache_path("jplo")
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        return folder if _is_private(folder.stat()) else None
    except (OSError, RuntimeError):  # The second is for a user with no home at all.
        return None


def entry_for(description: str) -> Path | None:
    """Where the program so described is kept, in this environment. None if nothing is kept."""
    folder = _folder()
    name = hashlib.sha256(repr((description, _environment())).encode()).hexdigest()
    return folder and folder / (name + _SUFFIX)


def _seal(entry: Path, content: bytes) -> bytes:
    return hashlib.sha256(entry.name.encode() + content).digest()


_this_thread = threading.local()


def _note_event(event: str, **_: Any) -> None:
    if event == "/jax/compilation_cache/cache_hits":
        _this_thread.hit_jax_cache = True


@functools.cache
def watch_jax_cache() -> None:
    """Call it before compiling, so that `store` can tell a program that came from JAX's cache."""
    jax.monitoring.register_event_listener(_note_event)


def _link_lapack(backend: str) -> None:
    """JAX does it while it lowers a program, which a loaded one has skipped. It imports SciPy."""
    if backend == "cpu":
        from jaxlib.lapack import prepare_lapack_call

        prepare_lapack_call("potrf_ffi", np.dtype(np.float32))


def _log_from(level: int) -> None:
    """jaxlib 0.10 logs false errors when it loads code for AVX-512. A caller's own level stays."""
    if jaxlib.__version__.startswith("0.10.") and jax.config.values["jax_logging_level"] in (
        None,
        "NOTSET",
    ):
        jaxlib.utils.absl_set_min_log_level(level)


def load(entry: Path, arguments: tuple[Any, ...]) -> jax.stages.Compiled | None:
    """The program for these arguments, if a sound one is kept."""
    try:
        from jax.experimental.serialize_executable import deserialize_and_load

        with open(entry, "rb") as stream:
            seal, content = stream.read(_DIGEST_BYTES), stream.read()
            if not _is_private(os.fstat(stream.fileno())) or seal != _seal(entry, content):
                return None
        code, outputs, backend, numbers = pickle.loads(content)
        devices = {device.id: device for device in jax.devices(backend)}
        _log_from(3)
        with ThreadPoolExecutor(1) as pool:
            linking = pool.submit(_link_lapack, backend)
            compiled = deserialize_and_load(
                code,
                jax.tree.structure((arguments, {})),
                outputs,
                backend,
                [devices[n] for n in numbers],
            )
        linking.result()
    except Exception:  # Loading has no documented errors, and compiling is always the remedy.
        return None
    finally:
        _log_from(int(os.environ.get("TF_CPP_MIN_LOG_LEVEL", "1")))
    with contextlib.suppress(OSError):
        entry.touch()
    return compiled


def store(entry: Path, compiled: jax.stages.Compiled) -> None:
    """Keep this thread's program. Its file appears whole or not at all, so it needs no lock."""
    if getattr(_this_thread, "hit_jax_cache", False):
        return  # It would serialise without its machine code.
    with contextlib.suppress(Exception):  # Some backends cannot serialise; some disks are full.
        from jax.experimental.layout import Layout
        from jax.experimental.serialize_executable import serialize

        # JAX 0.12.2 compares it by identity, so an output whose type held a copy had no gradient.
        copyreg.pickle(type(Layout.AUTO), lambda _: (getattr, (Layout, "AUTO")))
        code, _, outputs = serialize(compiled)
        executable: Any = compiled.runtime_executable()
        devices = executable.local_devices()
        content = pickle.dumps((code, outputs, devices[0].platform, [d.id for d in devices]))
        _make_room(entry.parent, len(content) + _DIGEST_BYTES)
        with atomic_file(entry, 0o600) as stream:
            stream.write(_seal(entry, content) + content)


def _make_room(folder: Path, needed: int) -> None:
    if needed > MOST_BYTES:
        raise OSError("The program is larger than the whole cache.")
    entries, abandoned = [], time.time() - _ABANDONED_SECONDS
    for path in folder.iterdir():
        with contextlib.suppress(FileNotFoundError):  # Another process may be making room too.
            status = path.stat()
            if path.suffix == _SUFFIX:
                entries.append((status.st_mtime, status.st_size, path))
            elif path.suffix == PARTIAL_SUFFIX and status.st_mtime < abandoned:
                path.unlink()
    for _, size, path in sorted(entries, reverse=True):
        needed += size
        if needed > MOST_BYTES:
            path.unlink(missing_ok=True)
