"""Late imports of optional dependencies."""

import importlib
from typing import Any


def import_extra(module: str, extra: str) -> Any:
    """Import `module`, or say which extra of jplo brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}. Install jplo with its extra '{extra}': "
            f'in a clone, pip install ".[{extra}]".'
        ) from error
