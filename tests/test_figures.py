import dataclasses
import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from problems import error, gaussian, problem

import jplo
from jplo._plots.axes import style_of
from jplo._sweeps.cost import with_own_seconds

KEY = jax.random.key(0)
FIXTURES = Path(__file__).parent / "fixtures"


def dft(length, frequencies=None, columns=None):
    frequencies = np.arange(length) if frequencies is None else frequencies
    return np.exp(-2j * np.pi * np.outer(frequencies, np.arange(columns or length)) / length)


def shifted_and_reflected(x, shape, shift):
    image, axes = x.reshape(shape), tuple(range(len(shape)))
    return [np.roll(v, shift, axes).ravel() for v in (image, np.flip(image).conj())]


SOME = np.random.default_rng(0).permutation(48)[:20]
HAVE_SHIFTS = {
    "some rows, with gains": (dft(48, SOME) * (1 + SOME[:, None] * 1j), (48,), 31),
    "single precision": (dft(48, SOME).astype(np.complex64), (48,), 31),
    "oversampled": (dft(130, columns=48), (48,), 5),
    "off the grid": (dft(48, SOME + 0.3, 48), (48,), 5),
    "two dimensions": (np.kron(dft(6), dft(8))[SOME], (6, 8), (4, 3)),
    "an operator": (jplo.Dense(np.kron(dft(6), dft(8))) @ np.eye(48), (6, 8), (4, 3)),
}


@pytest.mark.parametrize("name", HAVE_SHIFTS)
def test_align_undoes_what_a_plain_matrix_cannot_show(name):
    A, shape, shift = HAVE_SHIFTS[name]
    x = np.zeros(48, complex)
    x[[8, 11, 19, 30]] = np.exp(1j * np.arange(4))  # No entry is the largest.
    noise = 1e-3 * gaussian(np.random.default_rng(1), 48, True)
    for twin in shifted_and_reflected(x, shape, shift):
        np.testing.assert_allclose(abs(A @ twin), abs(A @ x), rtol=1e-4, atol=1e-4)
        found = jplo.align(1j * twin + noise, x, A)
        assert error(twin, x) > 0.5
        assert np.linalg.norm(found - x) == pytest.approx(np.linalg.norm(noise), rel=0.05)


@pytest.mark.parametrize("kind", ["Gaussian", "phases", "masked", "wraps"])
def test_align_makes_no_move_that_the_matrix_would_show(kind):
    rng = np.random.default_rng(0)
    A = {
        "Gaussian": gaussian(rng, (20, 48), True),
        "phases": np.exp(2j * np.pi * rng.random((20, 48))),
        "masked": dft(48, SOME) * np.exp(2j * np.pi * rng.random(48)),
        "wraps": dft(130, columns=48),
    }[kind]
    x = np.zeros(48, complex)
    x[[8, 11, 19, 30]] = gaussian(rng, 4, True)
    for twin in shifted_and_reflected(x, (48,), 25)[: 1 if kind == "wraps" else 2]:
        assert error(jplo.align(twin, x, A), x) > 0.1


def test_align_takes_a_stack_of_real_matrices():
    A, x = np.random.default_rng(0).standard_normal((2, 30, 12)), np.eye(12)[[3, 5]] + np.eye(12)[7]
    np.testing.assert_allclose(jplo.align(-x, x, A), x)
    assert jplo.align(-x, x, A).dtype == float


def test_partial_fourier_sweeps_are_scored_up_to_shifts():
    named, given = (
        jplo.draw_trial(KEY, 32, 24, 3, field="complex", ensemble=ensemble)
        for ensemble in ("partial-fourier", dft(32))
    )
    np.testing.assert_allclose(named.A, given.A, atol=1e-12)
    result = jplo.sweep(KEY, 32, 24, 3, trials=10, field="complex", ensemble="partial-fourier")
    is_exact = np.asarray(result.residual) < 1e-8
    assert is_exact.sum() >= 8 and (result.error[is_exact] < 1e-6).sum() >= 8
    with pytest.raises(ValueError, match="exceeds the 32 rows"):
        jplo.sweep(KEY, 32, 33, ensemble="partial-fourier")


@pytest.mark.slow
def test_amplitude_noise_is_added_to_the_moduli_and_told_to_the_method():
    A, b, x, noise, _ = jplo.draw_trial(KEY, 8, 4000, 2, 30.0, 0, "complex", noise="amplitude")
    clean = abs(A @ x)
    assert float(noise) == pytest.approx(float(np.mean(clean**2)) ** 0.5 / 10**1.5)
    assert np.std(np.sqrt(b) - clean) == pytest.approx(float(noise), rel=0.05)
    swept = jplo.sweep(KEY, 20, 60, 3, 30.0, 2, noise="amplitude", devices=1)
    A, b, x, noise, key = jplo.draw_trial(KEY, 20, 60, 3, 30.0, 1, noise="amplitude")
    alone = jplo.solve(A, np.sqrt(b), 3, measured="amplitude", noise=noise, key=key)
    assert error(alone.x, x) == pytest.approx(float(swept.error[0, 0, 0, 1]), rel=1e-5)


@pytest.mark.parametrize("trials, devices", [(1, 2), (20, 1), (4000, 2)])
def test_a_methods_time_is_what_a_dry_run_leaves_over(trials, devices):
    each, asked = -(-trials // devices), []

    def timed(dry_trials):
        asked.append(dry_trials)
        return "outcome", 0.03 + (dry_trials * 0.05 if dry_trials else each * (0.05 + 0.02))

    assert with_own_seconds(timed, trials, devices) == ("outcome", pytest.approx(0.02 * trials))
    assert sum(asked) <= max(each / 7, 9)


@pytest.mark.parametrize("lanes", [1, 2])
def test_a_dry_run_solves_nothing(lanes):
    seen = []

    class Watched(jplo.Sparta):
        def init(self, problem, key):
            jax.debug.callback(seen.append, problem.intensities)
            return super().init(problem, key)

    method = jax.tree_util.register_static(Watched)(max_iterations=0)
    jplo.sweep(KEY, 8, 16, 2, trials=4, method=method, devices=1, lanes=lanes)
    jax.effects_barrier()
    assert len(seen) == 4


def made_up(d=20, field="real", method="one", m=(10, 20), signal="gaussian"):
    stored = jplo.load_run(FIXTURES / "run_format_2")["sparta"]
    errors = np.resize([1e-5, 5e-3, 1e-5 * d, 1], (len(m), 1, 1, 4))
    return jplo.SweepResult(
        *(errors, errors, errors, np.ones(errors.shape, bool)),
        *(np.array(m), np.array([2]), np.array([np.inf]), d, field, method),
        seconds=np.full(errors.shape[:3], d / 100),
        settings=stored.settings | {"signal": signal},
    )


def drawn(plot, results, **options):
    ax = plot(results, Figure().subplots(), **options)
    return ax.get_title(), {line.get_label(): line.get_xydata().tolist() for line in ax.lines}


def test_success_at_any_tolerance():
    result = made_up()
    assert result.success_rate_at(1e-2).ravel().tolist() == [0.75, 0.75]
    assert jax.jit(lambda t: result.success_rate_at(t))(1e-4).ravel().tolist() == [0.25, 0.25]
    assert drawn(jplo.plots.success_curves, result, tolerance=1e-2)[1]["one"][0] == [10, 0.75]
    mesh = jplo.plots.heat_map(result, Figure().subplots(), tolerance=1e-4).collections[0]
    assert mesh.get_array().tolist() == [[0.25, 0.25]]
    with pytest.raises(ValueError, match="positive number"):
        result.success_rate_at(-1)


@pytest.mark.parametrize(
    "other, title, labels",
    [
        ({"d": 200}, "real, k = 2, no noise", ["one, d = 20", "one, d = 200"]),
        ({"field": "complex"}, "d = 20, k = 2, no noise", ["one, real", "one, complex"]),
        (
            {"signal": "flat"},
            "real, d = 20, k = 2, no noise",
            ["one, gaussian nonzeros", "one, flat nonzeros"],
        ),
        ({}, "real, d = 20, k = 2, no noise", ["one (1)", "one (2)"]),
    ],
)
def test_the_legend_names_what_differs(other, title, labels):
    results = [made_up(), made_up(**other)]
    found, curves = drawn(jplo.plots.success_curves, results)
    assert (found, list(curves)) == (title, labels)
    keyed = drawn(jplo.plots.accuracy_curves, dict(zip("ab", results, strict=True)))
    assert (keyed[0], list(keyed[1])) == (title, ["a", "b"])


def test_a_long_legend_widens_our_own_figure_and_never_the_callers():
    results = {f"{n}: {'a long name ' * 6}": made_up() for n in range(12)}
    ax = jplo.plots.success_curves(results)
    ax.figure.draw_without_rendering()
    assert ax.get_window_extent().width > 3.5 * ax.figure.dpi
    theirs = Figure(figsize=(3, 3))
    jplo.plots.success_curves(results, theirs.subplots())
    assert theirs.get_figwidth() == 3


def test_success_and_time_against_d():
    results = [made_up(d, method=name, m=[d // 2]) for d in (200, 20) for name in "ab"]
    title, curves = drawn(jplo.plots.success_curves, results)
    assert title == "real, k = 2, no noise"
    assert curves == dict.fromkeys("ab", [[20, 0.5], [200, 0.25]])
    _, curves = drawn(jplo.plots.time_curves, {"mine": [made_up(), made_up(200)]}, against="d")
    assert curves == {f"mine, m = {m}": [[20, 0.2], [200, 2]] for m in (10, 20)}


def test_many_curves_differ_without_colour():
    styles = [style_of(index) for index in range(24)]
    assert len({style["marker"] for style in styles[:12]}) == 12
    assert len({(s["marker"], s["markerfacecolor"] == "white") for s in styles}) == 24


def test_summaries_are_short_and_never_fail():
    A, b, x = problem()
    solution, result = jplo.solve(A, b, 3), made_up(m=range(1, 200))
    assert "EXACT (success), k = 3 of d = 20" in repr(solution)
    assert f"x[{np.argmax(abs(x))}] = {abs(x).max():.4g}" in repr(solution)
    assert "(error < 0.001): 0.50 in all, and in 10 of 199 cells" in repr(result)
    batch = jax.tree.map(lambda a: np.stack([a, a]), solution)
    assert "2 EXACT" in repr(batch)
    texts = []

    def keep(shown):
        texts.append(repr(shown))

    for value in solution, result:
        jax.eval_shape(keep, value)
        keep(value)
        keep(jax.tree.map(np.shape, value))
    keep(dataclasses.replace(result, finished=~result.finished))
    assert max(len(text.splitlines()) for text in texts) <= 4


def test_progress_shows_a_bar_or_is_refused_at_once(capsys):
    grid = {"d": 8, "m": 16, "k": 2, "trials": 6, "method": "swf"}
    jplo.sweep(KEY, **grid, progress=True)
    assert "6/6" in capsys.readouterr().err
    with pytest.raises(TypeError, match="progress must be"):
        jplo.sweep(KEY, **grid, progress="yes")
    assert jax.eval_shape(lambda key: jplo.sweep(key, **grid, progress=False), KEY).d == 8


def test_a_call_that_adds_no_trial_leaves_an_old_folder_as_it_is(tmp_path):
    def contents():
        files = (path for path in folder.rglob("[!.]*") if path.is_file())
        return {path: path.read_bytes() for path in files}

    folder = shutil.copytree(FIXTURES / "run_format_1", tmp_path / "run")
    before, manifest = contents(), json.loads((folder / "run.json").read_text())
    entry, settings = manifest["methods"]["sparta"], manifest["settings"]
    grid = {name: entry[name] for name in ("m", "k", "snr_db", "trials")}
    key = jax.random.key(settings["seed"])
    assert jplo.sweep(key, settings["d"], **grid, method="sparta", out=folder).finished.all()
    assert contents() == before and manifest["format"] == 1
