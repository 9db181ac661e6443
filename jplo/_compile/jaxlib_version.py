"""Refusing a jaxlib that is known to compute wrongly."""

import jaxlib


def check_jaxlib() -> None:
    """pip is told to avoid it too, but JAX's GPU extras can still bring it in."""
    if jaxlib.__version__.split("+")[0] == "0.10.2":
        raise RuntimeError(
            "jaxlib 0.10.2 miscompiles some batched products, so answers could be wrong. Install "
            'another: pip install "jaxlib!=0.10.2", with any GPU plugin of that same version.'
        )
