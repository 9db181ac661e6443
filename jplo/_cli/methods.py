"""The methods of `jplo sweep`: their names, and the options that `--set` and `--over` give them."""

import argparse
import functools
import importlib
import os
import sys
from typing import Any

from jplo._api.registry import TAKE_EFFORT, resolve_method
from jplo._methods.protocol import Method
from jplo._runs.api import label_of
from jplo._sweeps.variants import options_of, with_options


def _imported(name: str) -> Any:
    """The method `module:name`: an instance, or a class or a function that makes one."""
    module, _, path = name.partition(":")
    sys.path.append(os.getcwd())
    try:
        found: Any = functools.reduce(getattr, path.split("."), importlib.import_module(module))
        return found if hasattr(found, "step") and not isinstance(found, type) else found()
    except Exception as error:  # The user's module may raise anything.
        raise ValueError(f"--method {name} failed: {type(error).__name__}: {error}") from None


def _once_each(pairs: Any, flag: str) -> dict[str, Any]:
    if len(found := dict(pairs or ())) < len(pairs or ()):
        raise ValueError(f"{flag} has a name twice.")
    return found


def methods_of(options: argparse.Namespace) -> dict[str, tuple[Method, dict[str, Any]]]:
    """Under its label, each method and its axes. An option goes to those that have it."""
    names = [name.strip() for name in options.method.split(",")]
    labels = options.label or [None] * len(names)
    if len(labels) != len(names):
        raise ValueError(f"Give one --label for each of the {len(names)} methods, or none.")
    takes_none = not set(names) & set(TAKE_EFFORT)
    methods = {
        label_of(name.rpartition(":")[2], label): resolve_method(
            _imported(name) if ":" in name else name,
            options.effort if name in TAKE_EFFORT or takes_none else None,
        )
        for name, label in zip(names, labels, strict=True)
    }
    if len(methods) < len(names):
        raise ValueError("Two methods have the same name or label.")
    fixed, over = _once_each(options.set, "--set"), _once_each(options.over, "--over")
    known = dict.fromkeys(name for method in methods.values() for name in options_of(method))
    for name, values in fixed.items():
        if name not in known:
            raise ValueError(
                f"--set: no method has an option {name!r}. Choose from {', '.join(known)}."
            )
        if len(values) > 1 or name in over:
            raise ValueError(f"{name} takes either one value from --set, or several from --over.")
    found = {}
    for label, method in methods.items():
        own = options_of(method)
        chosen = with_options(method, {n: values[0] for n, values in fixed.items() if n in own})
        found[label] = chosen, {n: v for n, v in over.items() if n in own or n not in known}
    return found
