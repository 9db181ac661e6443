"""Writing a file whole, or not at all."""

import contextlib
import functools
import itertools
import os
import time
import uuid
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

PARTIAL_SUFFIX = ".partial"
_MARK = 271_828


@contextlib.contextmanager
def atomic_file(path: Path, mode: int = 0o666) -> Iterator[BinaryIO]:
    """A stream that becomes `path` only once it is complete and on the disk."""
    partial = path.with_name(f".{uuid.uuid4().hex}{PARTIAL_SUFFIX}")
    try:
        with open(partial, "xb", opener=functools.partial(os.open, mode=mode)) as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(partial, path)
    except OSError as error:
        raise OSError(error.errno, f"Cannot write {path}: {error.strerror or error}") from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


@contextlib.contextmanager
def output_file(path: Path) -> Iterator[BinaryIO]:
    """`atomic_file` under a name that a user chose. Another's file of that name is kept beside it.

    jplo knows its own files by the microseconds of their time of change, which any edit undoes.
    """
    with atomic_file(path) as stream:
        yield stream
        old = os.path.lexists(path) and path.lstat()
        if old and old.st_size and old.st_mtime_ns // 1000 % 10**6 != _MARK:
            names = (path.with_stem(f"{path.stem}.kept{n}") for n in itertools.count(1))
            kept = path.rename(next(name for name in names if not os.path.lexists(name)))
            warnings.warn(f"{path} is not as jplo wrote it, so it is now {kept}.", stacklevel=2)
    marked = ((time.time_ns() // 1000 - _MARK) // 10**6 * 10**6 + _MARK) * 1000
    with contextlib.suppress(OSError):  # Without the mark, the file is only kept once more.
        os.utime(path, ns=(marked, marked))
