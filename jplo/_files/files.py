"""Opening a user's file as a source of arrays."""

from pathlib import Path
from typing import NamedTuple

from jplo._files.budget import Budget
from jplo._files.formats.recognise import variables_of
from jplo._files.opening import made_seekable, open_raw
from jplo._files.sources import Source, Variables, naming_the_file
from jplo._files.text.source import Columns
from jplo._files.text.table import read_table


class Hints(NamedTuple):
    """What the user has said of a text file. None leaves it to the content."""

    decimal: str | None = None
    has_header: bool | None = None
    has_index: bool | None = None


def open_source(path: Path, budget: Budget, hints: Hints | None = None) -> Source:
    """Its format is told by its content."""
    stream, (decimal, has_header, has_index) = open_raw(path), hints or Hints()
    try:
        with naming_the_file(path):
            stream = made_seekable(stream, budget)
            if (variables := variables_of(stream, path, budget)) is not None:
                return Variables(path, budget, variables).closing(stream)
            with stream:
                ways = read_table(stream, budget, decimal, has_header)
            return Columns(path, budget, ways, has_index, has_header)
    except BaseException:
        stream.close()
        raise
