"""Any input as a stream that can seek: a file, a pipe, or either one compressed."""

import bz2
import gzip
import lzma
import os
import tempfile
from pathlib import Path
from typing import Any, BinaryIO

from jplo._files.budget import Budget

STANDARD_INPUT = Path("-")
_UNPACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ": lzma.open}
_UNPACKERS |= {b"BZh%d1AY" % level: bz2.open for level in range(1, 10)}
_BYTES_OF_TEXT = 8
"""A file may be this many times as large as the numbers in it."""


def _spooled(stream: BinaryIO, budget: Budget) -> BinaryIO:
    """A copy on the disk, which has no name and so cannot be left behind."""
    with tempfile.TemporaryFile() as copy:
        while piece := stream.read(2**20):
            budget.check("its content", copy.tell() / _BYTES_OF_TEXT)
            copy.write(piece)
        copy.flush()
        return open(os.dup(copy.fileno()), "rb")


def head_of(stream: BinaryIO, size: int = 4096) -> bytes:
    """The first bytes. The stream is left at its start."""
    stream.seek(0)
    head = stream.read(size)
    stream.seek(0)
    return head


def made_seekable(stream: BinaryIO, budget: Budget) -> BinaryIO:
    """The stream itself, or else an unpacked copy, after which it is closed."""
    if not stream.seekable():
        with stream:
            stream = _spooled(stream, budget)
    head = head_of(stream)
    for magic, unpack in _UNPACKERS.items():
        if head.startswith(magic):
            with stream, unpack(stream) as unpacked:
                return _spooled(unpacked, budget)
    return stream


def is_nameless(stream: BinaryIO) -> bool:
    """Whether it is a pipe or an unpacked copy. Links to other files need a path."""
    return isinstance(stream.name, int)
