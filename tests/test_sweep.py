import time

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from problems import error, fit_on_support
from scipy.stats import binomtest

import jplo
from jplo._sweeps.result import wilson_interval
from jplo._sweeps.transition import fit_transition

KEY = jax.random.key(0)
GRID = {"d": 30, "m": [40, 12, 20], "k": [2, 4], "trials": 7}


@pytest.fixture(scope="module")
def result():
    return jplo.sweep(KEY, **GRID)


def test_shapes_and_the_transition(result):
    assert result.error.shape == (3, 2, 1, 7) and result.success_rate.shape == (3, 2, 1)
    np.testing.assert_allclose(result.success_rate, np.mean(np.asarray(result.error) < 1e-3, -1))
    assert (result.success_rate[0] == 1).all() and result.success_rate[1, 1] < 1
    assert result.to_xarray().success_rate.sel(m=12, k=4).item() == result.success_rate[1, 1, 0]


def test_outcomes_do_not_depend_on_lanes_devices_or_jit(result):
    def run(key):
        return jplo.sweep(key, **GRID, lanes=5, devices=1)

    assert "callback" not in str(jax.make_jaxpr(run)(KEY))
    other = jax.jit(run)(KEY)
    np.testing.assert_allclose(other.error, result.error, atol=1e-6)
    np.testing.assert_array_equal(other.iterations, result.iterations)


@pytest.mark.parametrize(
    "settings, alone, wider",
    [
        ({"d": 30}, {"m": [12], "k": [4]}, {"m": [12, 40, 200], "k": [4, 14], "snr_db": [None, 9]}),
        (
            {"d": 64, "ensemble": "coded-diffraction", "effort": 0.1},
            {"m": [64], "k": [33]},
            {"m": [64, 640], "k": [33]},
        ),
        ({"d": 260, "effort": 0.1}, {"m": [40], "k": [6]}, {"m": [40], "k": [6, 200]}),
    ],
    ids=["padding and noise", "a matrix beside FFTs", "a direct fit beside an iterative one"],
)
@pytest.mark.slow
def test_outcomes_do_not_depend_on_the_grid(settings, alone, wider):
    first, second = (
        jplo.sweep(KEY, trials=trials, devices=1, lanes=1, **settings, **grid)
        for trials, grid in ((8, alone), (9, wider))
    )
    is_found = np.asarray(first.error[0, 0, 0]) < 1e-3
    assert 0 < is_found.sum() < 8  # So the cell lies at the transition, where a change would show.
    np.testing.assert_array_equal(second.error[0, 0, 0, :8] < 1e-3, is_found)
    np.testing.assert_array_equal(second.iterations[0, 0, 0, :8], first.iterations[0, 0, 0])
    assert np.isfinite(second.error).all() and (second.iterations > 0).all()


def test_a_cells_time_is_its_share_of_the_runs(result):
    began = time.perf_counter()
    again = jplo.sweep(KEY, **GRID)
    elapsed = time.perf_counter() - began
    assert again.seconds.shape == (3, 2, 1) and 0 < 7 * again.seconds.sum() <= 2 * elapsed
    assert again.seconds[1, 1] > 3 * again.seconds[0, 0]  # Failures take longer.
    jax.tree.map(np.testing.assert_array_equal, again, result)  # A time is no leaf.
    ax = jplo.plots.success_curves(again, Figure().subplots(), against="seconds")
    by_m = np.c_[again.seconds[:, 0], again.success_rate[:, 0]][[1, 2, 0]]
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), by_m)


@pytest.mark.slow
def test_vectorised_lanes_recover_every_easy_trial_at_a_real_size():
    def run(key):
        return jplo.sweep(key, 50, 100, 5, trials=1600, lanes=4).error

    assert jax.jit(run)(KEY).max() < 1e-9


def test_any_trial_can_be_drawn_again_and_solved_alone():
    noisy = jplo.sweep(KEY, 20, [60, 50], [2, 3], [None, 20.0], 3, devices=1)
    for trial in range(3):
        A, b, x, noise, key = jplo.draw_trial(KEY, 20, 60, 3, 20.0, trial)
        alone = jplo.solve(A, b, 3, noise=noise, key=key)
        assert error(alone.x, x) == pytest.approx(float(noisy.error[0, 1, 1, trial]), rel=1e-6)
    assert (noisy.error[:, :, 0] < 1e-10).all()


@pytest.mark.parametrize("field", ["real", "complex"])
def test_trials_follow_the_papers_distribution(field):
    draws = jax.vmap(lambda trial: jplo.draw_trial(KEY, 10, 30, 3, 20.0, trial, field))
    A, b, x, noise = map(np.asarray, draws(np.arange(4000))[:4])
    clean = abs(np.einsum("nmd,nd->nm", A, x)) ** 2
    assert ((x != 0).sum(1) == 3).all() and np.iscomplexobj(x) == (field == "complex")
    np.testing.assert_allclose(np.linalg.norm(x, axis=1), 1)
    np.testing.assert_allclose((x != 0).mean(0), 0.3, atol=0.03)
    np.testing.assert_allclose(noise, 0.1 * np.sqrt((clean**2).mean(1)))
    np.testing.assert_allclose([np.var(A), np.std((b - clean) / noise[:, None])], 1, atol=0.01)


@pytest.mark.slow
def test_other_ensembles():
    matrix = np.random.default_rng(0).standard_normal((50, 16))
    rows = np.asarray(jplo.draw_trial(KEY, 16, 40, 2, ensemble=matrix).A)
    assert len(set(rows[:, 0])) == 40 and set(rows[:, 0]) <= set(matrix[:, 0])
    masks = jplo.RandomMasks((4, 4))
    assert jplo.draw_trial(KEY, 16, 48, 2, ensemble=masks).A.masks.shape == (3, 4, 4)
    for ensemble in (matrix, masks):
        found = jplo.sweep(KEY, 16, 40, 2, trials=4, ensemble=ensemble, devices=1)
        assert found.success_rate.item() == 1


def _uniform_rows(key, m, d):
    return jax.random.uniform(key, (m, d), minval=-1)


@pytest.mark.parametrize(
    "ensemble, d, m",
    [
        ("gaussian", 20, [100, 24]),
        (_uniform_rows, 20, [100, 24, 30]),
        ("coded-diffraction", 64, [300, 640]),
    ],
    ids=["two size classes", "a sampler", "matrix-free"],
)
@pytest.mark.slow
def test_padding_to_a_size_class_changes_no_outcome(ensemble, d, m):
    swept = jplo.sweep(KEY, d, m, 2, 30.0, 5, ensemble=ensemble, devices=1)
    for row, one in enumerate(m):
        A, b, x, _, _ = jplo.draw_trial(KEY, d, one, 2, 30.0, 4, ensemble=ensemble)
        columns = np.asarray(A.to_dense() if isinstance(A, jplo.Operator) else A)
        best = fit_on_support(columns, np.asarray(x), lambda p, b=b: p - np.asarray(b))
        assert float(swept.error[row, 0, 0, 4]) == pytest.approx(
            error(best, np.asarray(x)), rel=1e-4
        )


def test_memory_follows_the_lanes_and_not_the_trials():
    def working_bytes(trials):
        run = jax.jit(
            lambda key: jplo.sweep(key, 200, 256, 3, None, trials, method="swf", devices=1)
        )
        return run.lower(KEY).compile().memory_analysis().temp_size_in_bytes

    assert working_bytes(1000) < 1.2 * working_bytes(10)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"k": [31]}, "exceeds d"),
        ({"m": []}, "non-empty"),
        ({"m": [0, 5]}, "whole number"),
        ({"trials": 0}, "whole number"),
        ({"snr_db": [np.nan]}, "snr_db must be"),
        ({"d": 10**6, "m": 10**6}, "memory"),
        ({"trials": 10**10}, "memory"),
        ({"d": 20_000, "method": "paper"}, "factored"),
        ({"devices": 99}, "jax_num_cpu_devices"),
        ({"ensemble": np.ones((20, 30))}, "exceeds the 20 rows"),
        ({"ensemble": lambda key, m, d: np.ones((d, m))}, "sampler"),
        ({"signal": "spiky"}, "Unknown signal"),
        ({"signal": lambda key, k: np.ones(k + 1)}, "asked for 2 nonzeros"),
        ({"signal": "nonnegative", "field": "complex"}, "is real"),
        ({"noise": 0.1}, "snr_db sizes it"),
        ({"outliers": 5}, "share of the rows"),
        ({"label": "two\nlines"}, "one line"),
    ],
)
def test_bad_sweeps_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        jplo.sweep(KEY, **(GRID | changes))


@pytest.mark.parametrize("successes", [0, 7, 40])
def test_wilson_interval(successes):
    expected = binomtest(successes, 40).proportion_ci(method="wilson")
    np.testing.assert_allclose(wilson_interval(successes, 40), expected, atol=1e-6)


def test_transition_intervals_cover_a_curve_of_another_family():
    from scipy.stats import gamma

    rng, m, curve = np.random.default_rng(0), np.arange(10, 60, 4), gamma(12, scale=2.5)
    fits = [
        fit_transition(m, rng.binomial(25, curve.cdf(m)), np.full(len(m), 25)) for _ in range(40)
    ]
    for (low, _, high), truth in zip(
        np.transpose(fits, (1, 2, 0)), curve.ppf([0.5, 0.9]), strict=True
    ):
        assert np.mean((low < truth) & (truth < high)) >= 0.85 and np.mean(high - low) < 0.3 * truth
