import ast
import re
import subprocess
import sys
from pathlib import Path

import mypy.api
import pytest

import jplo

LAYERS = [
    ["_foundations"],
    ["_compile", "_operators"],
    ["_fitting"],
    ["_methods", "steps"],
    ["_solve", "theory"],
    ["_imaging"],
    ["_diagnosis"],
    ["_api", "_sweeps", "_crystals"],
    ["_runs"],
    ["plots", "_plots", "_files", "_cli", "__init__", "__main__"],
]


def test_imports_point_down_the_layers():
    level = {name: index for index, names in enumerate(LAYERS) for name in names}
    root = Path(jplo.__file__).parent
    for path in root.rglob("*.py"):
        own = level[path.relative_to(root).parts[0].removesuffix(".py")]
        text = re.sub(r"if TYPE_CHECKING:\n(    .*\n)+", "", path.read_text(encoding="utf-8"))
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jplo"):
                target = (node.module + ".__init__").split(".")[1]
                assert level[target] <= own, f"{path.name} imports {node.module}"


def test_no_module_reaches_into_anothers_underscored_names():
    for path in Path(jplo.__file__).parent.rglob("*.py"):
        text = path.read_text(encoding="utf-8")
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr):
                is_own = getattr(node.value, "id", None) in ("self", "cls")
                assert is_own or node.attr in ("_replace", "_asdict", "_fields", "_exit"), (
                    path,
                    node.attr,
                )
            if isinstance(node, ast.ImportFrom):
                assert not any(re.match("_[a-zA-Z]", name.name) for name in node.names), path


def test_importing_changes_nothing():
    program = """
import os, sys, jax
environment, settings = dict(os.environ), dict(jax.config.values)
import jplo
# Some of JAX's own modules declare further settings when they are imported.
assert environment == dict(os.environ) and settings.items() <= jax.config.values.items()
assert not {"matplotlib", "h5py", "xarray", "distributed"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 3)  # This raises once any array exists.
print(len(jax.devices("cpu")))
"""
    assert subprocess.check_output([sys.executable, "-c", program]).strip() == b"3"


def test_no_assert_assigns_since_python_may_skip_it():
    for path in Path(jplo.__file__).parent.rglob("*.py"):
        nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        parts = (part for node in nodes if isinstance(node, ast.Assert) for part in ast.walk(node))
        assert not any(isinstance(part, ast.NamedExpr) for part in parts), path


@pytest.mark.slow
def test_a_type_checker_takes_traced_options_and_finds_a_misspelt_one(tmp_path):
    program = """import jax, jplo
def model(A: jax.Array, b: jax.Array, mu: jax.Array) -> jax.Array:
    jplo.estimate(A, b, 3, jplo.Factored(effort=mu), "real", "db", effort=mu)
    return jplo.solve(A, b, 3, jplo.Lifted(sparsity_weight=mu, refine=False)).details.X
jplo.solve([[1]], [1], field="reel")
jplo.estimate([[1]], [1], measured="dB")
"""
    said = mypy.api.run(["--config-file=", "--cache-dir", str(tmp_path), "-c", program])[0]
    assert re.findall(r"<string>:(\d+): error", said) == ["5", "6"], said
