"""The progress bar of a run, in a terminal or a notebook."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

from jplo._compile.programs import on_compiling


@contextlib.contextmanager
def progress_bar(**options: Any) -> Iterator[Any]:
    """A bar of tqdm's that counts trials, and says when it waits for the compiler."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # That a notebook without ipywidgets gets a bar of text.
        from tqdm.auto import tqdm

    def show(is_compiling: bool) -> None:
        if not bar.disable and is_compiling != bool(bar.postfix):
            bar.unpause()  # Compiling says nothing of the time that is left.
            bar.set_postfix_str("compiling" * is_compiling)

    with tqdm(unit=" trials", **options) as bar, on_compiling(show):
        yield bar
