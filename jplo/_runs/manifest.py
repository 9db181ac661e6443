"""`run.json`: what a stored run is, and whether a new request belongs in it."""

import inspect
import json
import math
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jplo._foundations.identity import describe, holds_own_code
from jplo._methods.auto import Auto
from jplo._methods.factored.method import Factored
from jplo._methods.partly_static import as_given
from jplo._methods.protocol import Method, revision_of
from jplo._runs.fingerprints import (
    are_alike,
    digests_of_method,
    own_draws,
    samples_of,
)
from jplo._runs.formats import FORMAT_VERSION, migrated
from jplo._runs.versions import library_versions
from jplo._sweeps.plan import Plan
from jplo._sweeps.signals import OwnSignal

MANIFEST = "run.json"


def settings_of(plan: Plan) -> dict[str, Any]:
    """What all trials in one folder share."""
    words, signal = np.asarray(jax.random.key_data(plan.key)).tolist(), plan.recipe.signal
    return {
        "d": plan.layout.d,
        "field": plan.field,
        "seed": words[0] << 32 | words[1] if len(words) == 2 else words,
        "generator": str(jax.random.key_impl(plan.key)),
        "precision": jax.dtypes.canonicalize_dtype(float).name,
        "ensemble": describe(plan.recipe.ensemble),
        "signal": describe(signal.function if isinstance(signal, OwnSignal) else signal),
        "noise": plan.recipe.noise,
        "outliers": plan.recipe.outliers or 0.0,
        "tell_k": plan.layout.tell_k,
        "tell_noise": plan.layout.tell_noise,
    }


def read_manifest(folder: Path) -> dict[str, Any]:
    """The manifest of a run that this version can read, in the current format."""
    path = folder / MANIFEST
    if not path.is_file():
        raise ValueError(f"{folder} holds no run: there is no {MANIFEST} in it.")
    try:
        manifest = json.loads(path.read_bytes())
        is_newer = manifest["format"] > FORMAT_VERSION
        manifest = manifest if is_newer else migrated(manifest)
        if not is_newer and not {"settings", "samples", "methods", "versions"} <= set(manifest):
            raise KeyError("settings, samples, methods or versions")
    except (ValueError, KeyError, TypeError, AttributeError) as error:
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
    def shown(options: dict[str, Any], name: str) -> str:
        return json.dumps(options[name]) if name in options else "absent"

    is_other_kind = stored.get("type") != asked.get("type")
    return "; ".join(
        f"{name} is {shown(stored, name)} there, but {shown(asked, name)} here"
        for name in (["type"] if is_other_kind else stored | asked)
        if name not in stored or name not in asked or stored[name] != asked[name]
    )


def _warn_unverified(what: str, folder: Path, reason: str) -> None:
    warnings.warn(
        f"{folder} cannot show that {what} still computes what it did: {reason}. Its name and "
        "options match, so the run goes on. If you changed it, use another folder.",
        stacklevel=2,
    )


def _check_settings(manifest: dict[str, Any], plan: Plan, folder: Path, is_new: bool) -> None:
    """It also records the samples of each function at any new size."""
    stored, asked, draws = manifest["settings"], settings_of(plan), own_draws(plan)
    # Once a function has samples, they speak for it, whatever it is called.
    asked |= {name: stored[name] for name in draws if name in manifest["samples"]}
    conflict = _differences(stored, asked)
    for name, (draw, sizes) in draws.items() if not conflict else ():
        known = manifest["samples"].get(name, {})
        # Only a size that both have can show a difference.
        shared = [] if known.keys() & map(str, sizes) else list(map(int, known))[:1]
        fresh = samples_of(draw, [*sizes, *shared])
        if not all(are_alike(known[size], fresh[size]) for size in known.keys() & fresh):
            conflict = f"the function given as {name} draws other numbers than the one there"
        if not known and not is_new:
            _warn_unverified(f"the {name}'s function", folder, "format 1 kept only its name")
        manifest["samples"][name] = fresh | known
    if conflict:
        raise ValueError(
            f"{folder} holds a run with other settings: {conflict}. Use its settings, "
            "or another folder."
        )


def _check_options(entry: dict[str, Any], method: Method, label: str, folder: Path) -> None:
    stored, asked = entry["options"], describe(method)
    may_be_auto = entry.pop("may_be_auto", False) and isinstance(method, Auto)
    if may_be_auto and stored == describe(Factored(effort=getattr(method, "effort", 1))):
        stored = asked
    # An option that the folder lacks did not exist then, so its trials ran as with the default.
    defaults = {
        name: describe(parameter.default)
        for name, parameter in inspect.signature(type(method)).parameters.items()
        if name in asked and parameter.default is not parameter.empty
    }
    if conflict := _differences(defaults | stored, asked):
        raise ValueError(
            f"{folder} holds the method {label!r} with other options: {conflict}. "
            "Give this one another label, or use another folder."
        )
    entry["options"] = asked


def _check_code(
    entry: dict[str, Any], method: Method, label: str, plan: Plan, folder: Path
) -> None:
    """For a method of the caller's. It also records the digest, if these versions have none."""
    versions, digests = library_versions(), entry.setdefault("digests", [])
    own: dict[str, Any] = {
        "revision": revision_of(method),
        "jplo": versions["jplo"],
        "jax": versions["jax"],
    }
    earlier = [known for known in digests if known["revision"] == own["revision"]]
    cell = earlier[0]["cell"] if earlier else [plan.m[0], plan.k[0]]
    fresh = digests_of_method(method, plan, *cell)
    is_known = any(known["digest"] in fresh for known in earlier)
    if any(own.items() <= known.items() for known in earlier):
        if is_known:
            return
        raise ValueError(
            f"{folder} holds the method {label!r}, but this one computes something else. Give it "
            f"another label, or the class attribute revision = {own['revision'] + 1} to add its "
            "trials beside the old ones."
        )
    if earlier and not is_known:
        _warn_unverified(f"the method {label!r}", folder, "it ran under another JAX or jplo")
    elif entry["trials"] and not digests:
        _warn_unverified(f"the method {label!r}", folder, "format 1 kept only its name")
    digests.append(own | {"cell": cell, "digest": fresh[0]})


def with_request(
    stored: dict[str, Any] | None, plan: Plan, methods: dict[str, Method], folder: Path
) -> dict[str, Any]:
    """The manifest, widened to the plan's grid and these methods. A conflict raises."""
    manifest: dict[str, Any] = stored or {
        "format": FORMAT_VERSION,
        "settings": settings_of(plan),
        "samples": {},
        "methods": {},
        "versions": [],
    }
    _check_settings(manifest, plan, folder, is_new=stored is None)
    for label, method in methods.items():
        empty = {"options": describe(as_given(method)), "m": [], "k": [], "snr_db": [], "trials": 0}
        entry = manifest["methods"].setdefault(label, empty)
        _check_options(entry, as_given(method), label, folder)
        if holds_own_code(method):
            _check_code(entry, method, label, plan, folder)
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
