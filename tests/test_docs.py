import doctest
import os
import re
from pathlib import Path

import jax
import pytest

import jplo
from experiments.tutorials import run_examples

ROOT = Path(__file__).resolve().parents[1]
PAGES = {
    page: page.read_text(encoding="utf-8")
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}
EXAMPLE = re.compile(r"```python\n(.*?)```", re.DOTALL)
LONG = pytest.mark.slow, pytest.mark.timeout(900)
LONG_PAGES = "tutorial-paper", "tutorial-compare", "tutorial-jax", "own-method", "unrolling"


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(p, id=p.name, marks=LONG if p.stem in LONG_PAGES else ())
        for p in PAGES
        if EXAMPLE.search(PAGES[p])
    ],
)
def test_examples_run(page, tmp_path, monkeypatch):
    """A page's examples run in order, as one program."""
    monkeypatch.chdir(tmp_path)
    # The page on sweeps asks for one device a core, which JAX allows only if nothing changes.
    monkeypatch.setattr(os, "cpu_count", lambda: 2)
    asks_for_doubles = "jax_enable_x64" in "".join(EXAMPLE.findall(PAGES[page]))
    jax.config.update("jax_enable_x64", False)  # As in a reader's new process.
    try:
        run_examples(page)
        has_commands = "```sh" in PAGES[page] and page.name.startswith("tutorial")
        assert (jax.numpy.ones(1).dtype == "float64") == (asks_for_doubles or has_commands)
    finally:
        jax.config.update("jax_enable_x64", True)


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", PAGES[page.resolve()].lower(), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]


def test_links_resolve_and_no_table_is_empty():
    for page, text in PAGES.items():
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
            target = page.parent / name if name else page
            assert target.exists(), f"{page.name} links to {name}"
            assert not anchor or anchor in anchors_of(target), f"{page.name} links to #{anchor}"
        assert "-->\n<!-- end" not in text, page.name


PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (jplo, jplo.steps, jplo.theory, jplo.plots)
    for name in module.__all__
}


def test_every_public_name_has_a_docstring_of_its_own():
    """A dataclass or a named tuple without one gets its signature instead."""
    for name, value in PUBLIC.items():
        assert value.__doc__ and not value.__doc__.startswith(name.split(".")[-1] + "("), name


@pytest.mark.parametrize("name", [n for n, value in PUBLIC.items() if ">>>" in value.__doc__])
def test_a_docstrings_example_runs(name):
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, 0)
    assert doctest.DocTestRunner().run(example).failed == 0
