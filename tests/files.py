"""Reading files as `jplo solve` does, without solving."""

import shlex

from jplo._cli.arranging import arrange
from jplo._cli.inputs import choose_arrays
from jplo._cli.main import _parse


def read_command(line):
    """The solver's inputs, and what the report would say of each array."""
    options = _parse(["solve", *shlex.split(line)])
    stored = choose_arrays(options)
    return arrange(stored, options), {role: str(reading) for role, reading in stored.items()}
