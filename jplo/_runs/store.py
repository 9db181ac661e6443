"""A run's folder: the manifest, one file for each finished chunk, and `trials.csv`."""

import contextlib
import csv
import hashlib
import io
import json
import os
import warnings
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jplo._methods.protocol import Method
from jplo._runs.atomic import PARTIAL_SUFFIX, atomic_file
from jplo._runs.manifest import MANIFEST, read_manifest, snr_axis, with_request
from jplo._sweeps.plan import Plan
from jplo._sweeps.records import RECORD, RECORD_COLUMNS, TRIAL, from_columns, to_result
from jplo._sweeps.result import SweepResult


def _chunk_name(content: bytes) -> str:
    """Named by its content, a chunk shows any damage, and can never replace a different one."""
    return hashlib.sha256(content).hexdigest()[:24] + ".npz"


def _read_chunks(folder: Path, set_aside: bool) -> dict[str, np.ndarray]:
    """Each label's sound records, in order and each trial once. Damaged chunks are named."""
    parts = defaultdict(list)
    for path in sorted((folder / "chunks").glob("[!.]*.npz")):
        content = path.read_bytes()
        if path.name != _chunk_name(content):
            action = "computed again" if set_aside else "left out until the sweep is run again"
            warnings.warn(f"The chunk {path} is damaged. Its trials are {action}.", stacklevel=2)
            if set_aside:
                path.replace(path.with_suffix(".damaged"))
            continue
        with np.load(io.BytesIO(content), allow_pickle=False) as chunk:
            parts[str(chunk["method"][0])].append(from_columns(chunk, RECORD))
    return {label: _in_order(chunks) for label, chunks in parts.items()}


def _in_order(chunks: list[np.ndarray]) -> np.ndarray:
    records = np.concatenate(chunks)
    return records[np.unique(from_columns(records, TRIAL), return_index=True)[1]]


def _as_plain_text(label: str) -> str:
    """A spreadsheet would run a cell that begins like a formula."""
    return "'" + label if label.lstrip()[:1] in ("=", "+", "-", "@") else label


class Store:
    """The trials finished so far. With a folder, each chunk is saved as it is added."""

    def __init__(self, folder: Path | None = None) -> None:
        self.folder = folder
        self._chunks: dict[str, list[np.ndarray]] = defaultdict(lambda: [np.empty(0, RECORD)])
        if folder is not None:
            for label, records in _read_chunks(folder, set_aside=True).items():
                self._chunks[label].append(records)

    def records(self, label: str) -> np.ndarray:
        """All of a label's trials."""
        return np.concatenate(self._chunks[label])

    def add(self, label: str, records: np.ndarray) -> None:
        """Keep a finished chunk."""
        if self.folder is not None:
            buffer = io.BytesIO()
            columns: dict[str, Any] = {name: records[name] for name in RECORD_COLUMNS}
            np.savez_compressed(buffer, method=np.full(len(records), label), **columns)
            with atomic_file(self.folder / "chunks" / _chunk_name(buffer.getvalue())) as stream:
                stream.write(buffer.getvalue())
        self._chunks[label].append(records)

    def write_table(self, path: Path, manifest: dict[str, Any]) -> None:
        """Every trial as one row of a CSV file."""
        shared = manifest["settings"]["field"], manifest["settings"]["d"]
        with atomic_file(path) as stream:
            text = io.TextIOWrapper(stream, encoding="utf-8", newline="")
            writer = csv.writer(text)
            writer.writerow(("method", "field", "d", *RECORD_COLUMNS))
            for label in manifest["methods"]:
                first = _as_plain_text(label), *shared
                writer.writerows(first + row for row in _in_order(self._chunks[label]).tolist())
            text.detach()


@contextlib.contextmanager
def open_store(
    out: str | os.PathLike[str] | None, plan: Plan, methods: dict[str, Method]
) -> Iterator[Store]:
    """The store of the folder `out`, locked for this writer; or one in memory, for None."""
    if out is None:
        yield Store()
        return
    import filelock

    folder = Path(out)
    folder.mkdir(parents=True, exist_ok=True)
    try:
        # The system releases this lock when its process dies, so a crash leaves none behind.
        lock = filelock.FileLock(folder / ".lock").acquire(blocking=False)
    except filelock.Timeout:
        raise ValueError(
            f"Another process is writing to {folder}. Wait for it, or use another folder."
        ) from None
    with lock:
        is_new = not (folder / MANIFEST).exists()
        if is_new and ((folder / "trials.csv").exists() or any(folder.glob("chunks/*.npz"))):
            raise ValueError(f"{folder} holds results but no {MANIFEST}. Use another folder.")
        manifest = with_request(None if is_new else read_manifest(folder), plan, methods, folder)
        (folder / "chunks").mkdir(exist_ok=True)
        for place in (folder, folder / "chunks"):
            for partial in place.glob(f".*{PARTIAL_SUFFIX}"):
                partial.unlink()
        with atomic_file(folder / MANIFEST) as stream:
            stream.write(json.dumps(manifest, indent=1).encode() + b"\n")
        store = Store(folder)
        try:
            yield store
        except BaseException:
            with contextlib.suppress(OSError):  # The first error is the one to report.
                store.write_table(folder / "trials.csv", manifest)
            raise
        store.write_table(folder / "trials.csv", manifest)


def load_run(folder: str | os.PathLike[str]) -> dict[str, SweepResult]:
    """Each method's trials in a run's folder, by label. The run may be unfinished, or running."""
    manifest = read_manifest(Path(folder))
    chunks = _read_chunks(Path(folder), set_aside=False)
    return {
        label: to_result(
            chunks.get(label, np.empty(0, RECORD)),
            (entry["m"], entry["k"], snr_axis(entry)),
            entry["trials"],
            manifest["settings"]["d"],
            manifest["settings"]["field"],
            label,
        )
        for label, entry in manifest["methods"].items()
    }
