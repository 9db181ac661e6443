"""The installed versions that a stored run records."""

import importlib.metadata
import platform


def version_of(package: str) -> str:
    """The installed version of `package`, or "unknown" where it runs from a bare source tree."""
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return "unknown"


def library_versions() -> dict[str, str]:
    """Of everything that can change a trial's numbers."""
    packages = {name: version_of(name) for name in ("jplo", "jax", "jaxlib", "numpy")}
    return {**packages, "python": platform.python_version()}
