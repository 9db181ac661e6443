"""jplo's public surface and its draws as plain values, to hold against a release's.

`python tests/surface.py`, with a release installed, prints that release's fixture.
"""

import argparse
import dataclasses
import inspect
import json
import re

import jax
import numpy as np

import jplo
from jplo._cli.main import _parser


def _without_address(value):
    return re.sub(r" at 0x\w+", "", repr(value))


def _parameters(function):
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [
        [p.name, p.kind.name, None if p.default is p.empty else _without_address(p.default)]
        for p in parameters
        if not p.name.startswith("_") and p.name != "self"
    ]


def _members(cls):
    """The public attributes that jplo itself gives a class."""
    own = [base for base in cls.__mro__ if base.__module__.startswith("jplo")]
    names = {name for base in own for name in vars(base)}
    if dataclasses.is_dataclass(cls):
        names |= {field.name for field in dataclasses.fields(cls)}
    return sorted(name for name in names if not name.startswith("_"))


def signatures():
    """Each public function's, class's and method's parameters; none for other attributes."""
    found = {}
    for module in (jplo, jplo.steps, jplo.theory, jplo.plots):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            # Only jplo builds a Problem, and Python's own signature for an enum varies.
            found[path] = [] if name in ("Problem", "Status", "Method") else _parameters(value)
            for member in _members(value) if inspect.isclass(value) else ():
                part = getattr(value, member, None)
                found[f"{path}.{member}"] = _parameters(part) if inspect.isroutine(part) else []
    return found


def flags():
    """Each command's options: what they take, their defaults and their choices."""
    (commands,) = (a for a in _parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        f"{command} {spelling}": [action.nargs, str(action.default), list(action.choices or ())]
        for command, parser in commands.choices.items()
        for action in parser._actions
        for spelling in action.option_strings or [action.dest]
    }


def _sampler(key, m, d):
    return jax.random.uniform(key, (m, d), np.float32)


DRAWS = {
    "real": (0, 5, 4, 2, None, 0, "real", "gaussian"),
    "complex, noisy": (2026, 4, 3, 3, 20.0, 7, "complex", "gaussian"),
    "large": (5, 300, 70, 9, 10.0, 1234, "real", "gaussian"),
    "masks": (1, 4, 6, 1, 30.0, 2, "real", "coded-diffraction"),
    "2-D masks": (1, 4, 8, 2, None, 1, "complex", jplo.RandomMasks((2, 2))),
    "rows": (3, 3, 4, 2, None, 5, "real", np.arange(30.0).reshape(10, 3)),
    "sampler": (4, 3, 4, 1, 5.0, 3, "real", _sampler),
    "fourier": (6, 4, 8, 2, None, 0, "real", "fourier"),
    "flat": (7, 6, 4, 3, None, 1, "complex", "gaussian"),
    "decaying": (8, 6, 4, 3, None, 2, "real", "gaussian"),
    "non-negative counts": (9, 6, 9, 3, 15.0, 3, "real", "gaussian"),
    "own signal, outliers": (10, 6, 12, 2, 25.0, 4, "real", "gaussian"),
}
OPTIONS = {
    "flat": {"signal": "flat"},
    "decaying": {"signal": "decaying"},
    "non-negative counts": {"signal": "nonnegative", "noise": "poisson"},
    "own signal, outliers": {"signal": lambda key, k: _sampler(key, 1, k)[0], "outliers": 0.25},
}


def draw(name):
    """Up to twelve numbers from each part of a trial, with its support and its method's key."""
    seed, *cell, ensemble = DRAWS[name]
    options = {"ensemble": ensemble, **OPTIONS.get(name, {})}
    A, b, x, noise, key = jplo.draw_trial(jax.random.key(seed), *cell, **options)
    A = A.to_dense() if isinstance(A, jplo.Operator) else A
    parts = {"A": A, "b": b, "x": np.asarray(x)[np.asarray(x) != 0], "noise": noise}
    parts = {n: np.ravel(v)[:: -(-np.size(v) // 12)] for n, v in parts.items()}
    parts = {n: np.r_[v.real, v.imag] if np.iscomplexobj(v) else v for n, v in parts.items()}
    numbers = {n: [float(f"{v:.8g}") for v in values] for n, values in parts.items()}
    return numbers | {
        "support": np.flatnonzero(x).tolist(),
        "key": jax.random.key_data(key).tolist(),
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    sections = {
        "signatures": signatures(),
        "flags": flags(),
        "draws": {name: draw(name) for name in DRAWS},
        "statuses": {status.name: status.value for status in jplo.Status},
    }
    blocks = (
        f'"{title}": {{\n'
        + ",\n".join(f" {json.dumps(n)}: {json.dumps(v)}" for n, v in section.items())
        + "\n}"
        for title, section in sections.items()
    )
    print("{" + ",\n".join(blocks) + "}")
