"""Pictures whose outline is unknown, patterns with flaws, and weak objects under a probe."""

import json
import re

import jax
import numpy as np
import pytest
from PIL import Image
from problems import gaussian
from scipy import ndimage

import jplo
from experiments import slips
from experiments.shapes import likeness
from jplo import Status
from jplo._cli.main import main
from jplo._fitting.support import support_of
from jplo._imaging.pattern import misplaced_centre
from jplo._solve.fit.likelihood import STATED, likelihood
from jplo._solve.inputs.arguments import gather
from jplo._solve.judge.uncertainty import uncertainty
from jplo._solve.prepare.rescale import rescale

N = 48
A = jplo.Fourier((N // 2, N // 2), (N, N), centred=True)
ROWS, COLUMNS = np.indices(A.signal_shape) - N // 4
ELL = (abs(ROWS) < 6) & (abs(COLUMNS + 2) < 3) | (abs(ROWS - 4) < 2) & (abs(COLUMNS - 1) < 6)
X = ndimage.gaussian_filter(1.0 * ELL, 0.6) * (1 + ROWS / 20)
SEEN = np.hypot(*(np.indices((N, N)) - N // 2)) > 1.5


def counts(x, shift=(0, 0), seed=0):
    """With photon noise and a tenth of gain error, about a centre so far from the middle."""
    rng, places = np.random.default_rng(seed), np.indices(x.shape)
    tilted = x * np.exp(2j * np.pi * np.tensordot(shift, places, 1) / N)
    light = np.fft.fftshift(abs(np.fft.fft2(tilted, (N, N))) ** 2)
    return 1.0 * rng.poisson(1e6 * light / light.sum() * np.exp(0.1 * gaussian(rng, (N, N), False)))


def score(solution, x=X):
    side = round(solution.x.size**0.5)
    return likeness(np.reshape(solution.x, (side, side)), abs(x), (N, N))


@pytest.mark.parametrize("centre", [(2.3,), (3, 4.5), (-1.25, 0.5, 7)])
def test_a_centre_moves_zero_frequency_there(centre):
    rng, (signal, detector) = np.random.default_rng(0), np.array([(3, 2, 4), (5, 6, 4)])
    signal, detector = signal[: len(centre)], detector[: len(centre)]
    operator = jplo.Fourier(signal, detector, centre=centre)
    frequencies = (np.indices(detector).reshape(len(centre), -1).T - centre) / detector
    matrix = np.exp(-2j * np.pi * frequencies @ np.indices(signal).reshape(len(centre), -1))
    x, y = gaussian(rng, matrix.shape[1], False), gaussian(rng, len(matrix), True)
    np.testing.assert_allclose(operator @ x, matrix @ x, atol=1e-12)
    np.testing.assert_allclose(operator.adjoint(y), y @ matrix.conj(), atol=1e-12)


def test_find_centre_sees_past_a_beamstop_and_hot_pixels():
    for shift in (0, 0), (0.3, -0.6), (-7.25, 4.5):
        b = np.where(SEEN, counts(X, shift), np.nan)
        b[3, 5] = b[40, 9] = 1e6
        for found in jplo.find_centre(b, SEEN), jplo.find_centre(np.ma.masked_invalid(b)):
            np.testing.assert_allclose(found, np.add(shift, N // 2), atol=0.1)


def test_bad_centres_and_patterns_are_named():
    for call, words in (
        (lambda: jplo.Fourier((4, 4), (8, 8), centre=3), "2 finite numbers"),
        (lambda: jplo.Fourier(4, 8, centre="auto"), "find_centre"),
        (lambda: jplo.Fourier(4, 8, centre=np.nan), "finite"),
        (lambda: jplo.find_centre(np.ones((4, 4))), "no centre"),
        (lambda: jplo.find_centre(np.eye(4), np.ones((2, 8))), "the weights"),
        (lambda: jplo.find_centre([1, np.inf, 2]), "NaN or infinity"),
    ):
        with pytest.raises(ValueError, match=words):
            call()


@pytest.mark.slow
def test_a_strained_object_in_a_loose_box_is_found_and_trusted():
    solution = jplo.solve(A, counts(X * np.exp(1j * ROWS * COLUMNS / 20)), weights=SEEN)
    assert score(solution) > 0.93 and solution.status == Status.NOISE_LEVEL
    assert solution.k < X.size / 2 and "Independent starts agree" in solution.message


def test_a_pattern_of_no_object_is_refused():
    b, radii = counts(X), np.hypot(*(np.indices((N, N)) - N // 2)).round()
    for radius in np.unique(radii):
        b[radii == radius] = np.random.default_rng(0).permutation(b[radii == radius])
    assert not jplo.solve(A, b, weights=SEEN).success


@pytest.mark.slow
def test_the_message_names_a_centre_that_is_off_and_that_centre_mends_it():
    b = counts(X, (1.6, -1.3))
    solution = jplo.solve(A, b, nonnegative=True)
    assert not solution.success and "centre is at (25.6" in solution.message
    mended = jplo.Fourier(A.signal_shape, (N, N), centre=jplo.find_centre(b))
    solution = jplo.solve(mended, b, nonnegative=True)
    assert solution.success and score(solution) > 0.93 and "centre" not in solution.message


def test_a_centred_pattern_that_is_not_declared_so_is_named():
    data = gather(jplo.Fourier(A.signal_shape, (N, N)), counts(X), nonnegative=True)
    assert re.search(r"at \(2[34].*not at \(0, 0\)", misplaced_centre(data, data.operator).finding)
    assert misplaced_centre(data, A) is None


@pytest.mark.slow
def test_stars_of_unknown_number_are_mostly_found_exactly():
    """Whether a hard field is found turns on rounding, so no single one is relied on."""
    exact = 0
    for seed in range(100, 130):
        rng, x = np.random.default_rng(seed), np.zeros(X.size, complex)
        places = rng.choice(X.size, 12, replace=False)
        x[places] = np.geomspace(1, 0.05, 12) * np.exp(7j * rng.random(12))
        solution = jplo.solve(A, abs(A @ x) ** 2)
        error = jplo.relative_error(jplo.align(solution.x, x, A), x)
        assert error < 0.3 or not solution.success
        if solution.status == Status.EXACT:
            assert error < 1e-8 and solution.k == 12  # With no faint copies of the stars.
            exact += 1
    assert exact >= 20


@pytest.mark.slow
def test_the_message_names_an_object_larger_than_its_support():
    support = (abs(ROWS) < 4) & (abs(COLUMNS) < 4)
    solution = jplo.solve(A, counts(X), support=support)
    assert not solution.success and not np.asarray(solution.x)[~support.ravel()].any()
    assert "larger than its box" in solution.message and "Widen support" in solution.message


@pytest.mark.slow
def test_hot_pixels_and_a_dark_level_are_named_and_then_do_little_harm():
    rng, b = np.random.default_rng(0), counts(X)
    hot = np.where(rng.random(b.shape) < 0.005, 5 * b.max(), 0)
    assert "robust=True" in jplo.solve(A, b + hot, weights=SEEN).message
    spoilt = rng.poisson(b + b.mean()) + hot
    solution = jplo.solve(A, spoilt, weights=SEEN, robust=True, background=True)
    assert solution.success and score(solution) > 0.93
    assert solution.background == pytest.approx(b.mean(), rel=0.1)


def test_an_exact_fit_of_a_smooth_picture_is_not_taken_for_singular():
    x = 1 + ndimage.gaussian_filter(np.random.default_rng(0).standard_normal(X.shape), 1.5)
    solution = jplo.solve(A, abs(A @ x.ravel()) ** 2, nonnegative=True)
    assert solution.status == Status.EXACT
    assert abs(jplo.align(solution.x, x, A) - x.ravel()).max() < 1e-6


def test_the_command_finds_the_box_and_the_centre_of_a_png(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Image.fromarray(counts(X, (1.6, -1.3)).astype(np.uint16)).save("frame.png")
    line = "solve frame.png --fourier auto --nonnegative --json"
    assert main(f"{line} --centre auto -o answer.npz".split()) == 0
    assert "Independent starts agree" in json.loads(capsys.readouterr().out)["message"]
    assert likeness(np.load("answer.npz")["image"], X, (N, N)) > 0.93
    assert main(f"{line} --centred".split()) == 1
    assert "--centre 25.6" in json.loads(capsys.readouterr().out)["hint"]


@pytest.mark.slow
def test_a_measured_ring(shared):
    z = np.load(shared("data/diffraction/ring.npz"))
    operator = jplo.Fourier((49, 49), (98, 98), centred=True)
    solution = jplo.solve(operator, z["intensity"], weights=z["seen"])
    assert solution.success
    assert likeness(solution.x.reshape(49, 49), z["reference"], (98, 98)) > 0.9


@pytest.mark.slow
def test_a_flat_start_is_kept_whole_though_the_starts_differ_in_a_slow_phase(shared):
    z = dict(np.load(shared("data/diffraction/fourier_ptychography.npz")))
    operator = jplo.Function(
        lambda x: jax.numpy.fft.ifft2(jax.numpy.fft.fft2(x).ravel()[z["indices"]] * z["pupil"]),
        z["reference"].shape,
    )
    found = jplo.solve(operator, z["amplitude"], measured="amplitude", key=jax.random.key(1))
    assert "do not agree" in jplo._foundations.solution.review_of(found).verdict
    assert found.k == found.x.size and not found.success
    assert jplo.fidelity(*(v.ravel() - v.mean() for v in (found.x, z["reference"]))) > 0.8**2


@pytest.mark.slow
def test_a_confirmed_flat_start_is_exact_in_a_sweep_without_noise():
    def weak(key, k):
        return 1 + 0.2 * jax.random.normal(key, (k,))

    near_field = slips.SCENES["near field"](np.random.default_rng(0)).A
    result = jplo.sweep(
        jax.random.key(0), 64, 256, 64, None, 3, "complex", ensemble=near_field, signal=weak
    )
    assert result.error.max() < 1e-8 and result.iterations.max() <= 300


@pytest.mark.slow
def test_a_weak_object_under_a_probe_stays_flat_where_it_is_dim():
    rng, side = np.random.default_rng(0), 16
    r, c = np.indices((side, side))
    probe = 30 * np.exp(-((r - 8) ** 2 + (c - 8) ** 2) / 12 + 2j * np.cos(r * c / 9))
    places = np.stack([(i + r) * 22 + j + c for i in (0, 2, 5) for j in (0, 3, 5)])
    phase = ndimage.gaussian_filter(rng.standard_normal((22, 22)), 1.2).ravel()
    x = np.exp(0.3j * phase / phase.std())
    operator = jplo.Function(lambda x: jax.numpy.fft.fft2(probe * x[places]) / side, x.size)
    b = rng.poisson(abs(np.fft.fft2(probe * x[places]) / side) ** 2)
    light = np.bincount(places.ravel(), np.tile(abs(probe.ravel()) ** 2, 9), x.size)
    found = np.asarray(jplo.estimate(operator, b, x.size, start=np.ones(x.size)).x)
    is_lit, is_dim = light > 0.2 * light.max(), light < 1e-5 * light.max()
    assert jplo.relative_error(found[is_lit], x[is_lit]) < 0.1
    assert (light == 0).any() and np.allclose(abs(found[is_dim]), 1, atol=0.1)


def test_a_picture_is_singular_if_the_data_leave_most_of_it_free():
    @jax.jit
    def is_singular(weights):
        data = gather(A, abs(A @ x) ** 2, x.size, field="real", weights=weights)
        problem = rescale(data, "balanced")
        support = support_of(problem, x / problem.signal_unit)
        theta = support.pack(x / problem.signal_unit, None)
        return uncertainty(support, likelihood(problem, STATED), theta, np.False_, 0.02)[1]

    x, share = (
        np.random.default_rng(0).standard_normal(X.size),
        np.random.default_rng(1).random(N * N),
    )
    assert not is_singular(1.0 * (share < 0.9)) and is_singular(1.0 * (share < 0.05))
