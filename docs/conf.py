"""Sphinx's settings for the manual. `make docs` builds it."""

import re

import jplo

project, release = "jplo", jplo.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title = "furo", f"jplo {release}"
html_show_copyright = smartquotes = False

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

default_role = "literal"
autodoc_default_options = {"members": True, "imported-members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True


def _skip(app: object, what: str, name: str, member: object, skip: bool, options: object) -> bool:
    """A named tuple's fields are described by its class, and a search's rounds are not public."""
    is_internal = name in ("propose", "budget", "first_memory", "suffices")
    return skip or is_internal or (member.__doc__ or "").startswith("Alias for field")


def _escape(
    app: object, what: str, name: str, _: object, options: object, lines: list[str]
) -> None:
    """Outside code, a docstring's * and | are mathematics, and no markup."""
    marks = re.compile(r"(>>> .*|`[^`]*`)|([*|])")
    lines[:] = marks.sub(lambda m: m[1] or "\\" + m[2], "\n".join(lines)).split("\n")


def setup(app: object) -> None:
    """Sphinx calls this."""
    app.connect("autodoc-skip-member", _skip)
    app.connect("autodoc-process-docstring", _escape, priority=400)
