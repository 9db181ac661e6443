"""Methods by name."""

import difflib
import functools
from collections.abc import Callable

import jax

from jplo._foundations.pytree import check_shapes
from jplo._imaging.projections import Projections
from jplo._methods.auto import Auto
from jplo._methods.baselines.copram import Copram
from jplo._methods.baselines.htp import Htp
from jplo._methods.baselines.hwf import Hwf
from jplo._methods.baselines.newton import Newton
from jplo._methods.baselines.sparta import Sparta
from jplo._methods.baselines.spr import Spr
from jplo._methods.baselines.sprsf import Sprsf
from jplo._methods.baselines.swf import Swf
from jplo._methods.baselines.thwf import Thwf
from jplo._methods.factored.method import Factored
from jplo._methods.lifted.method import Lifted
from jplo._methods.lifted.paper import Paper, l1_trace, phaselift, phaseliftoff
from jplo._methods.message_passing.method import MessagePassing
from jplo._methods.partly_static import with_static_leaves
from jplo._methods.protocol import Method

METHODS: dict[str, Callable[..., Method]] = {
    "auto": Auto,
    "factored": Factored,
    "message-passing": MessagePassing,
    "projections": Projections,
    "lifted": Lifted,
    "lifted-unrefined": functools.partial(Lifted, refine=False),
    "paper": Paper,
    "phaselift": phaselift,
    "phaseliftoff": phaseliftoff,
    "l1-trace": l1_trace,
    "sparta": Sparta,
    "swf": Swf,
    "sprsf": Sprsf,
    "thwf": Thwf,
    "copram": Copram,
    "htp": Htp,
    "newton": Newton,
    "spr": Spr,
    "hwf": Hwf,
}
TAKE_EFFORT = ("auto", "factored", "message-passing", "projections")


def resolve_method(method: str | Method, effort: float | None = None) -> Method:
    """The method object for a name, or the given object once it is checked."""
    if effort is not None:
        if not isinstance(method, str) or method not in TAKE_EFFORT:
            raise ValueError(
                f"effort applies to the methods {', '.join(TAKE_EFFORT)}. "
                "Set another method's budget on its object, as in Lifted(max_iterations=2000)."
            )
        method = METHODS[method](effort=effort)
    if isinstance(method, str):
        return _by_name(method)
    if isinstance(method, type):
        raise TypeError(f"method must be an instance: write {method.__name__}().")
    missing = [part for part in ("init", "step", "done", "result") if not hasattr(method, part)]
    if missing:
        raise TypeError(
            f"method must be a name or a method object, but {method!r} lacks {', '.join(missing)}."
        )
    if any(leaf is method for leaf in jax.tree.leaves(method)):
        raise TypeError(
            f"{type(method).__name__} must be a pytree. Make it a NamedTuple, or register it "
            "with jax.tree_util.register_dataclass."
        )
    check_shapes(method)
    return with_static_leaves(method)


@functools.cache
def _by_name(name: str) -> Method:
    if name not in METHODS:
        close = difflib.get_close_matches(name.lower(), METHODS, n=1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        raise ValueError(f"Unknown method {name!r}.{hint} Choose from {', '.join(METHODS)}.")
    return METHODS[name]()
