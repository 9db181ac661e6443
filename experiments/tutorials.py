"""Running the examples of a page as its reader would, and keeping the tutorials' figures."""

import contextlib
import re
import shlex
import shutil
import tempfile
from pathlib import Path

from jplo._cli.main import main

DOCS = Path(__file__).resolve().parents[1] / "docs"
_EXAMPLE = re.compile(r"```(python|sh)\n(.*?)```", re.DOTALL)
_PREFIXES = {"tutorial-*.md": "tutorial_", "own-method.md": "own_"}


def run_examples(page: Path) -> None:
    """In order, as one program, in the working folder. Of shell commands, only a tutorial's."""
    names = {"__name__": "docs"}
    for language, code in _EXAMPLE.findall(page.read_text(encoding="utf-8")):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif page.name.startswith("tutorial"):
            command, expects_failure, _ = code.partition("||")
            if (status := main(shlex.split(command)[1:])) != bool(expects_failure):
                raise RuntimeError(f"{command.strip()} ended with {status}.")


if __name__ == "__main__":
    for pattern, prefix in _PREFIXES.items():
        for page in sorted(DOCS.glob(pattern)):
            with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
                run_examples(page)
                for figure in Path().glob("*.png"):
                    shutil.copy(figure, DOCS / "figures" / f"{prefix}{figure.name}")
