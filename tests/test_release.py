"""What 0.1.0 promised. The fixture was printed by that release, and is never edited."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
import surface

import jplo

RELEASE = json.loads((Path(__file__).parent / "fixtures" / "release_0.1.0.json").read_text())
METHOD_NAMES = (
    "auto factored lifted lifted-unrefined paper phaselift phaseliftoff l1-trace "
    "sparta swf sprsf thwf"
)


def test_every_released_call_still_binds():
    today = surface.signatures()
    assert sorted(RELEASE["signatures"].keys() - today.keys()) == []
    for name, released in RELEASE["signatures"].items():
        positional = [p for p in released if p[1].startswith("POSITIONAL")]
        assert today[name][: len(positional)] == positional, name
        assert [p for p in released if p not in today[name]] == [], name
        assert all(p[2] is not None for p in today[name] if p not in released), name


def test_every_released_flag_keeps_its_default_and_choices():
    today = surface.flags()
    for flag, (count, default, choices) in RELEASE["flags"].items():
        assert today[flag][:2] == [count, default] and set(choices) <= set(today[flag][2]), flag


def test_statuses_keep_their_numbers():
    assert {name: jplo.Status[name].value for name in RELEASE["statuses"]} == RELEASE["statuses"]


@pytest.mark.parametrize("name", METHOD_NAMES.split())
def test_released_method_names_are_known(name):
    def error(key):
        return jplo.sweep(key, 4, 8, 1, trials=1, method=name, devices=1).error

    assert jax.eval_shape(error, jax.random.key(0)).shape == (1, 1, 1, 1)


@pytest.mark.parametrize("double", [True, False])
@pytest.mark.parametrize("name", RELEASE["draws"])
def test_a_key_draws_the_same_problems(name, double):
    with jax.enable_x64(double):
        today = surface.draw(name)
    for part, released in RELEASE["draws"][name].items():
        if part in ("support", "key"):
            assert today[part] == released, part
        else:
            np.testing.assert_allclose(today[part], released, rtol=2e-5, atol=2e-6, err_msg=part)
