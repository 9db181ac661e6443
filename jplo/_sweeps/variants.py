"""What the axes of `over` change: options of the method, keywords of the problem, or settings."""

import dataclasses
import difflib
import inspect
from collections.abc import Callable
from typing import Any, Literal

from jplo._foundations.identity import parts_of
from jplo._methods.partly_static import as_given, with_static_leaves
from jplo._methods.protocol import Method, name_of

Role = Literal["setting", "option", "keyword"]
_FIRST_ARGUMENTS = 5
"""Of a problem: key, d, m, k and snr_db."""


def options_of(method: Method) -> list[str]:
    """The names of the method's options."""
    given = as_given(method)
    is_record = dataclasses.is_dataclass(given) or hasattr(given, "_replace")
    return list(parts_of(given)) if is_record else []


def with_options(method: Method, options: dict[str, Any]) -> Method:
    """A copy with these options, checked as its class checks them."""
    if not options:
        return method
    given: Any = as_given(method)
    replace = type(given)._replace if hasattr(given, "_replace") else dataclasses.replace
    return with_static_leaves(replace(given, **options))


def role_of(name: str, method: Method, problem: Callable[..., Any] | None) -> Role:
    """What the axis with this name changes."""
    parameters = list(inspect.signature(problem).parameters.values()) if callable(problem) else []
    keywords = [
        one.name
        for place, one in enumerate(parameters)
        if one.kind == one.KEYWORD_ONLY
        or (one.kind == one.POSITIONAL_OR_KEYWORD and place >= _FIRST_ARGUMENTS)
    ]
    known: dict[Role, list[str]] = {
        "setting": ["d", "outliers"] if problem is None else ["d"],
        "option": options_of(method),
        "keyword": keywords,
    }
    roles = [role for role, names in known.items() if name in names]
    if len(roles) > 1:
        raise ValueError(f"The axis {name!r} is ambiguous: {' or '.join(roles)}? Rename yours.")
    if not roles and not any(one.kind == one.VAR_KEYWORD for one in parameters):
        names = [one for some in known.values() for one in some]
        hint = "".join(f" Did you mean {n!r}?" for n in difflib.get_close_matches(name, names, 1))
        raise ValueError(
            f"Unknown axis {name!r}.{hint} With the method {name_of(method)!r}, choose from "
            f"{', '.join(names)}."
        )
    return roles[0] if roles else "keyword"
