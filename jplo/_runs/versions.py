"""The versions that a stored run records."""

import platform

import jax
import jaxlib
import numpy as np

from jplo._foundations.version import VERSION


def library_versions() -> dict[str, str]:
    """Of everything that can change a trial's numbers, as this process has loaded it."""
    packages = {package.__name__: package.__version__ for package in (jax, jaxlib, np)}
    return {"jplo": VERSION, **packages, "python": platform.python_version()}
