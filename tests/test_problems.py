"""A sweep's other signals and noise, and what must not change its problems."""

import jax
import numpy as np
import pytest
from problems import error
from scipy.stats import norm, poisson

import jplo
from jplo._sweeps.noise import poisson_quantile

KEY = jax.random.key(0)


def draw(count, *cell, **options):
    one = jax.vmap(lambda trial: jplo.draw_trial(KEY, *cell, trial, **options)[:4])
    A, b, x, noise = map(np.asarray, one(np.arange(count)))
    return b, x, noise, abs(np.einsum("nmd,nd->nm", A, x)) ** 2


@pytest.mark.parametrize(
    "signal, field, moduli",
    [
        ("flat", "complex", [1, 1, 1]),
        ("decaying", "real", [1 / 3, 1 / 2, 1]),
        (lambda key, k: np.linspace(1, 2, k), "complex", [1, 1.5, 2]),
    ],
)
def test_signals(signal, field, moduli):
    b, x, _, clean = draw(200, 8, 12, 3, None, field=field, signal=signal)
    expected = np.r_[np.zeros(5), moduli / np.linalg.norm(moduli)]
    np.testing.assert_allclose(np.sort(abs(x)), np.tile(expected, (200, 1)))
    np.testing.assert_allclose(b, clean, atol=1e-12)
    assert callable(signal) or abs(x.mean()) < 0.03


def test_the_quantiles_of_counts():
    rng = np.random.default_rng(0)
    mean, z = np.r_[0, 10 ** rng.uniform(-3, 7, 20_000)], rng.standard_normal(20_001)
    gap = abs(np.asarray(poisson_quantile(mean, z)) - poisson.ppf(norm.cdf(z), mean))
    assert gap.max() <= 1 and gap.mean() < 1e-3


def test_counts_have_the_stated_snr():
    b, _, noise, clean = draw(2000, 8, 30, 3, 12.0, noise="poisson")
    counts = b * (clean.mean(1) / noise**2)[:, None]
    np.testing.assert_allclose(counts, counts.round(), atol=1e-9)
    snr = ((b - clean) ** 2).sum(1) / (clean**2).sum(1)
    assert -10 * np.log10(snr.mean()) == pytest.approx(12, abs=0.15)


def test_outliers_replace_their_share_of_the_rows():
    b, _, _, clean = draw(50, 8, 30, 3, None, outliers=0.1)
    is_wild = abs(b - clean) > 1e-9
    assert (is_wild.sum(1) == 3).all() and b[is_wild].mean() > 4 * clean.mean()


@pytest.mark.slow
def test_the_method_is_told_all_that_a_caller_of_solve_would_tell():
    told = {"signal": "nonnegative", "noise": "poisson", "outliers": 0.05}
    swept = jplo.sweep(KEY, 20, 60, 3, [30.0, None], 3, devices=1, lanes=1, **told)
    assert swept.error[0, 0, 1].max() < 1e-6
    for trial in range(3):
        A, b, x, noise, key = jplo.draw_trial(KEY, 20, 60, 3, 30.0, trial, **told)
        gain = np.full(60, np.mean((A @ x) ** 2) / noise**2)
        alone = jplo.estimate(
            A, b, 3, noise="poisson", weights=gain, key=key, nonnegative=True, robust=True
        )
        assert (x >= 0).all()
        assert error(alone.x, x) == pytest.approx(float(swept.error[0, 0, 0, trial]), rel=1e-4)
    with pytest.warns(UserWarning, match="'swf' cannot use that x ≥ 0 or that there are outliers"):
        jax.eval_shape(lambda: jplo.sweep(KEY, 20, 60, 3, method="swf", **told).error)


def sampler(key, m, d):
    return jax.random.uniform(jax.random.split(key)[1], (m, d))


def test_random_number_flags_change_nothing():
    def problems(key):
        own = jplo.draw_trial(key, 4, 6, 2, 10.0, ensemble=sampler)
        swept = jplo.sweep(key, 4, 6, 2, trials=3, method=jplo.Swf(3), devices=1)
        return own[:4], swept.error

    usual, raw = jax.jit(problems)(KEY), jax.random.key_data(KEY)
    with jax.threefry_partitionable(False), jax.default_prng_impl("rbg"):
        jax.tree.map(np.testing.assert_array_equal, jax.jit(problems)(raw), usual)


@pytest.mark.slow
@pytest.mark.parametrize("generator", ["rbg", "unsafe_rbg"])
def test_other_generators_draw_a_trial_alike_alone_in_a_batch_and_in_a_sweep(generator):
    key, method = jax.random.key(0, impl=generator), jplo.Swf(max_iterations=3)
    batch = jax.vmap(lambda trial: jplo.draw_trial(key, 4, 6, 2, 10.0, trial)[:3])(np.arange(2))
    A, b, x, *_ = jplo.draw_trial(key, 4, 6, 2, 10.0, 1)
    np.testing.assert_allclose(np.c_[batch[0][1], batch[1][1]], np.c_[A, b])
    swept = jplo.sweep(key, 4, 6, 2, 10.0, 2, method=method, devices=1)
    alone = jplo.history(A, b, 2, method, rows=1).x[0]
    assert float(swept.error[0, 0, 0, 1]) == pytest.approx(error(alone, x))


def test_a_sampler_that_changes_draws_anew():
    class Shifted:
        __hash__ = None

        def __call__(self, key, m, d):
            return self.mean + jax.random.normal(key, (m, d))

    shifted, drawn = Shifted(), []
    for shifted.mean in np.zeros(4), np.ones(4):
        drawn.append(jplo.draw_trial(KEY, 4, 6, 2, ensemble=shifted).A)
    np.testing.assert_allclose(drawn[1] - drawn[0], 1)
    for transform, plain in (jax.numpy.fft.fft, np.fft.fft), (jax.numpy.fft.ifft, np.fft.ifft):
        trial = jplo.draw_trial(KEY, 4, 4, 2, ensemble=lambda *_, f=transform: jplo.Function(f, 4))
        np.testing.assert_allclose(trial.b, abs(plain(trial.x)) ** 2, atol=1e-12)
