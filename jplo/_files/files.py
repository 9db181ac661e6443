"""Opening a user's file as a source of arrays."""

import os
import sys
import weakref
from pathlib import Path
from typing import BinaryIO

from jplo._files.budget import Budget
from jplo._files.formats.recognise import variables_of
from jplo._files.opening import STANDARD_INPUT, made_seekable
from jplo._files.sources import Source, Variables, naming_the_file
from jplo._files.text.source import Columns
from jplo._files.text.table import read_table


def open_source(
    path: Path,
    budget: Budget,
    decimal: str | None = None,
    has_header: bool | None = None,
    has_index: bool | None = None,
) -> Source:
    """Its format is told by its content. So is whatever the user has not said of a text file."""
    stream: BinaryIO = open(os.dup(sys.stdin.fileno()) if path == STANDARD_INPUT else path, "rb")  # noqa: SIM115
    try:
        with naming_the_file(path):
            stream = made_seekable(stream, budget)
            if (variables := variables_of(stream, path, budget)) is not None:
                weakref.finalize(source := Variables(path, budget, variables), stream.close)
                return source
            with stream:
                ways = read_table(stream, budget, decimal, has_header)
            return Columns(path, budget, ways, has_index, has_header)
    except BaseException:
        stream.close()
        raise
