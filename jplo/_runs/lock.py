"""One writer for a run's folder."""

import contextlib
from pathlib import Path
from typing import Any


def lock_folder(folder: Path) -> contextlib.AbstractContextManager[Any]:
    """The held lock. The system releases it when its process dies, if the disk has real locks."""
    import filelock

    path = folder / ".lock"
    try:
        return filelock.FileLock(path).acquire(blocking=False)
    except filelock.Timeout:
        # There, nothing on this machine can tell a dead job on another from a live one.
        raise ValueError(
            f"Another process is writing to {folder}. Wait for it, or use another folder. On a "
            "file system without real locks, a killed job leaves a stale lock: if no job is "
            f"running, on any machine, delete {path} and start again."
        ) from None
