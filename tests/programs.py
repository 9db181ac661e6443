"""Which compiled programs a call uses."""

import contextlib

import pytest

from jplo._compile.programs import PROGRAMS


@contextlib.contextmanager
def programs_used():
    """Each distinct program that is asked for, with its function's name."""
    used, original = {}, PROGRAMS.get

    def spy(function, *more):
        program = original(function, *more)
        used.pop(program.wait(), None)  # A rehearsal asks earlier than the run.
        used[program.wait()] = function.__name__
        return program

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(PROGRAMS, "get", spy)
        yield used


def kernels(used):
    return sum(compiled.as_text().count(" fusion(") for compiled in used)
