"""`run.json`: what a stored run is, and whether a new request belongs in it."""

import inspect
import json
import math
import warnings
from pathlib import Path
from typing import Any

from jplo._foundations.identity import describe, holds_own_code
from jplo._methods.auto import Auto
from jplo._methods.factored.method import Factored
from jplo._methods.partly_static import as_given
from jplo._methods.protocol import revision_of
from jplo._runs.fingerprints import (
    are_alike,
    digests_of_function,
    digests_of_method,
    own_draws,
    samples_of,
)
from jplo._runs.formats import FORMAT_VERSION, PLAIN_FORMAT, migrated
from jplo._runs.versions import library_versions
from jplo._sweeps.axes import is_number, points_of
from jplo._sweeps.plan import Plan
from jplo._sweeps.settings import described_options, settings_of

MANIFEST = "run.json"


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


def _versions() -> dict[str, str]:
    """Those for which a digest holds."""
    return {name: library_versions()[name] for name in ("jplo", "jax")}


def _warn_unverified(what: str, folder: Path, reason: str) -> None:
    warnings.warn(
        f"{folder} cannot show that {what} still computes what it did: {reason}. Its name and "
        "options match, so the run goes on. If you changed it, use another folder.",
        stacklevel=2,
    )


def _check_settings(manifest: dict[str, Any], plan: Plan, folder: Path, is_new: bool) -> None:
    """It also records the samples of each function at any new size."""
    stored, asked, draws = manifest["settings"], settings_of(plan), own_draws(plan)
    # Once a function has samples or digests, they speak for it, whatever it is called.
    checked = {"problem", *(draws[title][0] for title in draws.keys() & manifest["samples"])}
    asked |= {name: stored[name] for name in checked & stored.keys() & asked.keys()}
    conflict = _differences(stored, asked)
    for title, (name, draw, sizes) in draws.items() if not conflict else ():
        known = manifest["samples"].get(title, {})
        # Only a size that both have can show a difference.
        shared = [] if known.keys() & map(str, sizes) else list(map(int, known))[:1]
        fresh = samples_of(draw, [*sizes, *shared])
        if not all(are_alike(known[size], fresh[size]) for size in known.keys() & fresh):
            conflict = f"the function given as {name} draws other numbers than the one there"
        if not known and not is_new and "d" not in plan.over:
            _warn_unverified(f"the {name}'s function", folder, "format 1 kept only its name")
        manifest["samples"][title] = fresh | known
    if conflict:
        raise ValueError(
            f"{folder} holds a run with other settings: {conflict}. Use its settings, "
            "or another folder."
        )


def _check_options(entry: dict[str, Any], plan: Plan, folder: Path) -> None:
    stored, asked, method = entry["options"], described_options(plan), as_given(plan.method)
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
            f"{folder} holds the method {plan.label!r} with other options: {conflict}. "
            "Give this one another label, or use another folder."
        )
    entry["options"] = asked


def _check_code(entry: dict[str, Any], plan: Plan, folder: Path) -> None:
    """For a method of the caller's. It also records the digest, if these versions have none."""
    label, digests = plan.label, entry.setdefault("digests", [])
    own: dict[str, Any] = {"revision": revision_of(plan.method), **_versions()}
    earlier = [known for known in digests if known["revision"] == own["revision"]]
    first = [plan.m[0], plan.k[0], *points_of(plan.over)[: bool(plan.over)]]
    m, k, *point = cell = earlier[0]["cell"] if earlier else first
    fresh = digests_of_method(plan.remade(m=m, k=k, over=dict(*point), metrics=None))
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


def _checked_function(name: str, stored: Any, plan: Plan, folder: Path) -> dict[str, Any]:
    """The record of the "problem" or the "metrics", which are traced again on their last grid."""
    is_problem, what = name == "problem", f"the function given as {name}"
    over = {n: list(v) for n, v in plan.over.items() if not is_problem or plan.roles[n] != "option"}
    snrs = [None if snr == math.inf else snr for snr in plan.snr_db]
    grid = {"m": list(plan.m), "k": list(plan.k), "snr_db": snrs, "over": over}
    if stored is not None:
        changes = stored["grid"] | ({"metrics": None} if is_problem else {})
        then = plan if stored["grid"] == grid else plan.remade(**changes)
        if digests_of_function(name, then) != stored["digests"]:
            if _versions().items() <= stored.items():
                raise ValueError(
                    f"{folder} holds a run for which {what} computed something else. Restore it, "
                    f"or use another {'folder' if is_problem else 'label or folder'}."
                )
            _warn_unverified(what, folder, "it ran under another JAX or jplo")
    return _versions() | {"grid": grid, "digests": digests_of_function(name, plan)}


def _check_metrics(entry: dict[str, Any], plan: Plan, folder: Path) -> None:
    layout, stored = plan.programs[0].layout, entry.get("metrics")
    types = {name: f"{dtype}{list(shape)}" for name, shape, dtype in layout.metric_types}
    if entry["trials"] and (known := stored["types"] if stored else {}) != types:
        raise ValueError(
            f"{folder} holds the method {plan.label!r} with other metrics: {known or 'none'} "
            f"there, but {types or 'none'} here. Use another label, or another folder."
        )
    if layout.metrics is not None:
        entry["metrics"] = _checked_function("metrics", stored, plan, folder) | {"types": types}


def _widen(entry: dict[str, Any], plan: Plan) -> None:
    entry["m"] = sorted({*entry["m"], *plan.m})
    entry["k"] = sorted({*entry["k"], *plan.k})
    snrs = sorted({*snr_axis(entry), *plan.snr_db})
    entry["snr_db"] = [None if snr == math.inf else snr for snr in snrs]
    entry["trials"] = max(entry["trials"], plan.trials)
    for name, values in plan.over.items():
        both = list(dict.fromkeys([*entry.setdefault("over", {}).get(name, ()), *values]))
        entry["over"][name] = sorted(both) if all(map(is_number, both)) else both


def with_request(stored: dict[str, Any] | None, plans: list[Plan], folder: Path) -> dict[str, Any]:
    """The manifest, widened to these plans, which draw the same problems. A conflict raises."""
    manifest: dict[str, Any] = stored or {
        "format": PLAIN_FORMAT,
        "settings": settings_of(plans[0]),
        "samples": {},
        "methods": {},
        "versions": [],
    }
    _check_settings(manifest, plans[0], folder, is_new=stored is None)
    if "problem" in manifest["settings"]:
        manifest["problem"] = _checked_function(
            "problem", manifest.get("problem"), plans[0], folder
        )
    for plan in plans:
        empty = {"options": described_options(plan), "m": [], "k": [], "snr_db": [], "trials": 0}
        entry = manifest["methods"].setdefault(plan.label, empty)
        _check_options(entry, plan, folder)
        if holds_own_code(plan.method):
            _check_code(entry, plan, folder)
        _check_metrics(entry, plan, folder)
        _widen(entry, plan)
        if "problem" in manifest or "over" in entry or "metrics" in entry:
            manifest["format"] = FORMAT_VERSION
    if (versions := library_versions()) not in manifest["versions"]:
        manifest["versions"].append(versions)
    return manifest


def snr_axis(entry: dict[str, Any]) -> list[float]:
    """A method's SNRs. JSON has no infinity, so null stands for no noise."""
    return [math.inf if snr is None else snr for snr in entry["snr_db"]]
