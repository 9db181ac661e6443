"""A run's folder: the manifest, one file for each finished chunk, and its tables."""

import contextlib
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

from jplo._foundations.atomic import PARTIAL_SUFFIX, atomic_file
from jplo._runs.formats import LATER_COLUMNS, PLAIN_FORMAT
from jplo._runs.lock import lock_folder
from jplo._runs.manifest import MANIFEST, read_manifest, snr_axis, with_request
from jplo._runs.tables import write_tables
from jplo._sweeps.axes import code_of, points_of, text_of
from jplo._sweeps.plan import Plan
from jplo._sweeps.records import RECORD, TRIAL, as_records, from_columns, to_result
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
            columns: dict[str, Any] = {**LATER_COLUMNS, **chunk}
        texts, which = np.unique(columns["over"], return_inverse=True)
        columns["point"] = np.array([code_of(text) for text in texts])[which]
        parts[str(columns["method"][0])].append(as_records(columns))
    return {label: _in_order(chunks) for label, chunks in parts.items()}


def _joined(chunks: list[np.ndarray]) -> np.ndarray:
    return np.concatenate(chunks or [np.empty(0, RECORD)])


def _in_order(chunks: list[np.ndarray]) -> np.ndarray:
    records = _joined(chunks)
    return records[np.unique(from_columns(records, TRIAL), return_index=True)[1]]


def _write_manifest(folder: Path, manifest: dict[str, Any]) -> None:
    with atomic_file(folder / MANIFEST) as stream:
        stream.write(json.dumps(manifest, indent=1).encode() + b"\n")


class Store:
    """The trials finished so far. With a folder, each chunk is saved as it is added."""

    def __init__(
        self,
        folder: Path | None = None,
        manifest: dict[str, Any] | None = None,
        is_old: bool = False,
    ) -> None:
        """A folder that `is_old` has an earlier format, and keeps it until a trial is added."""
        self.folder, self._manifest, self._is_old = folder, manifest or {}, is_old
        self._chunks: dict[str, list[np.ndarray]] = defaultdict(list)
        if folder is not None:
            for label, records in _read_chunks(folder, set_aside=True).items():
                self._chunks[label].append(records)

    def records(self, label: str) -> np.ndarray:
        """All of a label's trials."""
        return _joined(self._chunks[label])

    def add(self, label: str, records: np.ndarray, versions: dict[str, str]) -> None:
        """Keep a finished chunk, and the versions of the process that solved it."""
        if self.folder is not None:
            if is_unknown := versions not in self._manifest["versions"]:
                self._manifest["versions"].append(versions)
            if is_unknown or self._is_old:
                _write_manifest(self.folder, self._manifest)
                self._is_old = False
            buffer = io.BytesIO()
            columns: dict[str, Any] = {
                n: records[n] for n in records.dtype.names or () if n != "point"
            }
            if over := self._manifest["methods"][label].get("over"):
                texts = {code_of(text): text for text in map(text_of, points_of(over))}
                columns["over"] = np.array([texts[code] for code in records["point"].tolist()])
            columns |= {
                "method": np.full(len(records), label),
                "versions": np.full(len(records), json.dumps(versions)),
            }
            np.savez_compressed(buffer, **columns)
            with atomic_file(self.folder / "chunks" / _chunk_name(buffer.getvalue())) as stream:
                stream.write(buffer.getvalue())
        self._chunks[label].append(records)

    def write_tables(self) -> None:
        """The CSV files, from every chunk."""
        assert self.folder is not None
        if self._is_old and (self.folder / "trials.csv").exists():
            return
        records = {label: _in_order(self._chunks[label]) for label in self._manifest["methods"]}
        write_tables(self.folder, self._manifest, records)


@contextlib.contextmanager
def open_store(out: str | os.PathLike[str] | None, plans: list[Plan]) -> Iterator[Store]:
    """The store of the folder `out`, locked for this writer; or one in memory, for None."""
    if out is None:
        yield Store()
        return
    folder = Path(out)
    folder.mkdir(parents=True, exist_ok=True)
    with lock_folder(folder):
        is_new = not (folder / MANIFEST).exists()
        if is_new and any(any(folder.glob(n)) for n in ("trials.csv", "cells.csv", "chunks/*.npz")):
            raise ValueError(f"{folder} holds results but no {MANIFEST}. Use another folder.")
        manifest = with_request(None if is_new else read_manifest(folder), plans, folder)
        (folder / "chunks").mkdir(exist_ok=True)
        for place in (folder, folder / "chunks"):
            for partial in place.glob(f".*{PARTIAL_SUFFIX}"):
                partial.unlink()
        stored = manifest if is_new else json.loads((folder / MANIFEST).read_bytes())
        if not (is_old := stored["format"] < PLAIN_FORMAT):
            _write_manifest(folder, manifest)
        store = Store(folder, manifest, is_old)
        try:
            yield store
        except BaseException:
            with contextlib.suppress(OSError):  # The first error is the one to report.
                store.write_tables()
            raise
        store.write_tables()


def load_run(folder: str | os.PathLike[str]) -> dict[str, SweepResult]:
    """Each method's trials in a run's folder, by label. The run may be unfinished, or running."""
    manifest = read_manifest(Path(folder))
    chunks = _read_chunks(Path(folder), set_aside=False)
    return {
        label: to_result(
            chunks.get(label, np.empty(0, RECORD)),
            (entry["m"], entry["k"], snr_axis(entry)),
            entry.get("over", {}),
            entry["trials"],
            manifest["settings"],
            entry["options"],
            label,
        )
        for label, entry in manifest["methods"].items()
    }
