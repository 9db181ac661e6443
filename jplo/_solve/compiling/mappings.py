"""Letting go of programs before the process runs out of memory mappings.

Linux allows about 65,000, a program takes up to a thousand, and XLA aborts when none is left.
"""

import gc
from collections.abc import Callable
from pathlib import Path

_CROWDED = 3 / 4
_LEAST_GROWTH = 1 / 16
"""Shares of the limit. The second spares our programs if it is others that fill the process."""

_forgetters: list[Callable[[], object]] = []
_left_last_time = 0


def when_crowded(forget: Callable[[], object]) -> None:
    """Register how a store of programs is emptied."""
    _forgetters.append(forget)


def mappings() -> tuple[int, int]:
    """How many the process has, and may have. Both are 0 where the system does not say."""
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_bytes())
        return Path("/proc/self/maps").read_bytes().count(b"\n"), limit
    except (OSError, ValueError):
        return 0, 0


def make_room_for_a_program() -> None:
    """If few mappings are left, forget every program. Each is loaded again when it is needed."""
    global _left_last_time
    count, limit = mappings()
    if count > max(_CROWDED * limit, _left_last_time + _LEAST_GROWTH * limit):
        for forget in _forgetters:
            forget()
        gc.collect()
        _left_last_time, _ = mappings()
