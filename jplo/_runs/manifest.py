"""`run.json`: what a stored run is, and whether a new request belongs in it."""

import dataclasses
import hashlib
import json
import math
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jplo._methods.auto import Auto, passes_messages
from jplo._methods.factored.method import Factored
from jplo._methods.protocol import Method
from jplo._runs.versions import library_versions
from jplo._sweeps.plan import Plan

FORMAT_VERSION = 1
MANIFEST = "run.json"


def describe(value: Any, depth: int = 0) -> Any:
    """`value` as JSON that is the same in every process, and differs when an option does."""
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(jax.numpy.asarray(value)) if is_key else value)
        if array.ndim == 0 and not np.iscomplexobj(array):
            return describe(array.item())
        return {"shape": list(array.shape), "sha256": hashlib.sha256(array.tobytes()).hexdigest()}
    name = getattr(value, "__qualname__", type(value).__qualname__)
    parts: dict[Any, Any]
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        parts = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    elif hasattr(value, "_asdict") or isinstance(value, dict):
        parts = value if isinstance(value, dict) else value._asdict()
    elif isinstance(value, tuple | list):
        parts = dict(enumerate(value))
    elif hasattr(value, "func"):
        parts = {"function": value.func, "args": value.args, "keywords": value.keywords}
    else:  # A function: what it closes over holds its options, as with optax.
        parts = dict(
            enumerate(cell.cell_contents for cell in getattr(value, "__closure__", None) or ())
        )
    if depth > 12:
        return name
    return {"type": name, **{str(key): describe(part, depth + 1) for key, part in parts.items()}}


def settings_of(plan: Plan) -> dict[str, Any]:
    """What all trials in one folder share."""
    words = np.asarray(jax.random.key_data(plan.key)).tolist()
    return {
        "d": plan.layout.d,
        "field": plan.field,
        "seed": words[0] << 32 | words[1] if len(words) == 2 else words,
        "generator": str(jax.random.key_impl(plan.key)),
        "precision": jax.dtypes.canonicalize_dtype(float).name,
        "ensemble": describe(plan.ensemble),
        "tell_k": plan.layout.tell_k,
        "tell_noise": plan.layout.tell_noise,
    }


def read_manifest(folder: Path) -> dict[str, Any]:
    """The manifest of a run that this version can read."""
    path = folder / MANIFEST
    if not path.is_file():
        raise ValueError(f"{folder} holds no run: there is no {MANIFEST} in it.")
    try:
        manifest = json.loads(path.read_bytes())
        is_newer = manifest["format"] > FORMAT_VERSION
        if not is_newer and not {"settings", "methods", "versions"} <= set(manifest):
            raise KeyError("settings, methods or versions")
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(
            f"{path} is damaged ({error}). Restore it from a copy; the trials in "
            f"{folder / 'chunks'} still open with NumPy."
        ) from None
    if is_newer:
        raise ValueError(
            f"{folder} has format {manifest['format']}, and this jplo reads up to "
            f"{FORMAT_VERSION}. Upgrade jplo."
        )
    return manifest


def _differences(stored: dict[str, Any], asked: dict[str, Any]) -> str:
    # An option that a later version adds is in `asked` alone, and is no conflict.
    return "; ".join(
        f"{name} is {json.dumps(value)} there, but {json.dumps(asked.get(name))} here"
        for name, value in stored.items()
        if asked.get(name) != value
    )


def _was_factored(stored: dict[str, Any], method: Method) -> bool:
    """Release 0.1.0 recorded `auto` as the factored search, which was all that it ran."""
    return isinstance(method, Auto) and stored == describe(Factored(effort=method.effort))


def _warn_if_auto_differs(plan: Plan, label: str, folder: Path) -> None:
    if passes_messages(plan.layout.d, max(plan.k) * plan.layout.tell_k):
        warnings.warn(
            f"{folder} holds trials of {label!r} from the factored search alone. New ones also "
            "use message passing, and succeed more often. To keep the two apart, give these "
            'another label, or use the method "factored".',
            stacklevel=2,
        )


def with_request(
    manifest: dict[str, Any] | None, plan: Plan, methods: dict[str, Method], folder: Path
) -> dict[str, Any]:
    """The manifest, widened to the plan's grid and these methods. A conflict raises."""
    settings = settings_of(plan)
    if manifest is None:
        manifest = {"format": FORMAT_VERSION, "settings": settings, "methods": {}, "versions": []}
    if conflict := _differences(manifest["settings"], settings):
        raise ValueError(
            f"{folder} holds a run with other settings: {conflict}. Use its settings, "
            "or another folder."
        )
    for label, method in methods.items():
        options = describe(method)
        empty = {"options": options, "m": [], "k": [], "snr_db": [], "trials": 0}
        entry = manifest["methods"].setdefault(label, empty)
        if _was_factored(entry["options"], method):
            _warn_if_auto_differs(plan, label, folder)
        elif conflict := _differences(entry["options"], options):
            raise ValueError(
                f"{folder} holds the method {label!r} with other options: {conflict}. "
                "Give this one another label, or use another folder."
            )
        entry["m"] = sorted({*entry["m"], *plan.m})
        entry["k"] = sorted({*entry["k"], *plan.k})
        snrs = sorted({*snr_axis(entry), *plan.snr_db})
        entry["snr_db"] = [None if snr == math.inf else snr for snr in snrs]
        entry["trials"] = max(entry["trials"], plan.trials)
    if (versions := library_versions()) not in manifest["versions"]:
        manifest["versions"].append(versions)
    return manifest


def snr_axis(entry: dict[str, Any]) -> list[float]:
    """A method's SNRs. JSON has no infinity, so null stands for no noise."""
    return [math.inf if snr is None else snr for snr in entry["snr_db"]]
