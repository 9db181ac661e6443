"""What each release promised. Its fixture was printed by that release, and is never edited."""

import json
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest
import surface

import jplo

RELEASES = {
    path.stem: json.loads(path.read_text())
    for path in sorted((Path(__file__).parent / "fixtures").glob("release_*.json"))
}
METHOD_NAMES = (
    "auto factored lifted lifted-unrefined paper phaselift phaseliftoff l1-trace "
    "sparta swf sprsf thwf message-passing projections copram htp newton spr hwf"
)


@pytest.fixture(params=RELEASES)
def release(request):
    return RELEASES[request.param]


def test_every_released_call_still_binds(release):
    today = surface.signatures()
    assert sorted(release["signatures"].keys() - today.keys()) == []
    for name, released in release["signatures"].items():
        positional = [p for p in released if p[1].startswith("POSITIONAL")]
        assert today[name][: len(positional)] == positional, name
        assert [p for p in released if p not in today[name]] == [], name
        assert all(p[2] is not None for p in today[name] if p not in released), name


def test_every_released_flag_keeps_its_default_and_choices(release):
    today = surface.flags()
    for flag, (count, default, choices) in release["flags"].items():
        assert today[flag][:2] == [count, default] and set(choices) <= set(today[flag][2]), flag


def test_statuses_keep_their_numbers(release):
    assert {name: jplo.Status[name].value for name in release["statuses"]} == release["statuses"]


@pytest.mark.parametrize("name", METHOD_NAMES.split())
def test_released_method_names_are_known(name):
    def error(key):
        return jplo.sweep(key, 4, 8, 1, trials=1, method=name, devices=1).error

    assert jax.eval_shape(error, jax.random.key(0)).shape == (1, 1, 1, 1)


@pytest.mark.parametrize("double", [True, False])
@pytest.mark.parametrize("name", surface.DRAWS)
def test_a_key_draws_the_same_problems(name, double):
    with jax.enable_x64(double):
        today = surface.draw(name)
    records = [release["draws"][name] for release in RELEASES.values() if name in release["draws"]]
    assert records
    for part, released in (item for record in records for item in record.items()):
        if part in ("support", "key"):
            assert today[part] == released, part
        else:
            np.testing.assert_allclose(today[part], released, rtol=2e-5, atol=2e-6, err_msg=part)


@pytest.mark.parametrize(
    "path",
    [
        "_methods.projections.method.Projections",
        "_operators.dense.Dense",
        "_operators.product.Product",
    ],
)
def test_a_pickle_finds_a_class_that_has_moved(path):
    module, _, name = path.rpartition(".")
    assert pickle.loads(f"cjplo.{module}\n{name}\n.".encode()).__name__ == name
