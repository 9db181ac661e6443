"""Data that do not fit the model: the status, and the cause that the message names."""

import pickle
import re

import jax
import numpy as np
import pytest
from problems import D, K, M, error, problem, sparse_signal

import jplo
from experiments import slips
from jplo import Status
from jplo._diagnosis import diagnose
from jplo._solve.judge import whiteness


def coded(seed):
    rng = np.random.default_rng(seed)
    masks, x = np.exp(2j * np.pi * rng.random((3, 12, 12))), sparse_signal(rng, 144, 6, True)
    return jplo.CodedDiffraction(masks), abs(np.fft.fft2(masks * x.reshape(12, 12))) ** 2, x


def test_the_surprise_is_the_sign_flip_statistic():
    rng = np.random.default_rng(0)
    basis, sizes = np.linalg.qr(rng.standard_normal((80, 5)))[0], rng.uniform(0.2, 1, 80)
    emphasis = np.array([4.0, 4, 1, 1, 1])
    G = basis * emphasis @ basis.T
    np.fill_diagonal(G, 0)
    r = sizes * rng.choice([-1, 1], (2000, 80))
    surprise = jax.vmap(lambda r: whiteness.sign_flip_test(basis.T, emphasis, r, 1)[0])(r)
    expected = np.einsum("ni,ij,nj->n", r, G, r) / np.sqrt(2 * sizes**2 @ G**2 @ sizes**2)
    np.testing.assert_allclose(surprise, expected, atol=0.02)
    assert abs(surprise.mean()) < 0.1 and 0.85 < surprise.std() < 1.15


@pytest.mark.parametrize(
    "slip",
    [
        lambda b: b.swapaxes(1, 2),
        lambda b: b[::-1],
        lambda b: np.sqrt(b),
        lambda b: 10 * np.log10(b) + 40,
        lambda b: (b + np.roll(b, 1, 2) + np.roll(b, 1, 1)) / 3,
    ],
)
@pytest.mark.slow
def test_a_wrong_answer_to_spoilt_frames_is_a_poor_fit(slip):
    wrong = 0
    for seed in range(4):
        A, b, x = coded(seed)
        solution = jplo.solve(A, slip(100 * b))
        if error(solution.x, 10 * x) > 0.3:
            wrong += 1
            assert solution.status == Status.POOR_FIT, seed
    assert wrong >= 2


def test_photon_noise_of_unstated_size_is_a_success_even_with_few_rows():
    for seed in range(6):
        A, b, x = problem(seed)
        counts = np.random.default_rng(seed).poisson(300 * b)
        solution = jplo.solve(A, counts / 300, K, weights=np.arange(M) < 18)
        assert error(solution.x, x) < 0.1 and solution.status == Status.NOISE_LEVEL, seed


@pytest.mark.slow
@pytest.mark.parametrize(
    ("slip", "options", "words"),
    [
        (np.sqrt, {}, 'measured="amplitude"'),
        (lambda b: 10 * np.log10(b), {}, 'measured="db"'),
        (lambda b: 10 * np.log10(b) - 60, {}, "fits as decibels"),
        (lambda b: np.where(np.arange(M) < 20, -1, b), {}, "20 of the 60 .* least value, -1"),
        (lambda b: np.minimum(b, np.quantile(b, 0.7)), {}, "largest value.*weights"),
        (lambda b: b.reshape(6, 10).T, {}, "transposed"),
        (lambda b: b[::-1], {}, "flipped"),
        (lambda b: b + 0.05 * np.cos(np.arange(M) ** 2), {"noise": 1e-3}, "stated noise"),
    ],
)
def test_the_message_names_the_slip(slip, options, words):
    A, b, _ = problem()
    solution = jplo.solve(A, slip(b), K, **options)
    assert solution.status == Status.POOR_FIT
    assert re.search(words, solution.message), solution.message


@pytest.mark.slow
def test_the_message_names_a_complex_signal_and_a_second_mode():
    rng = np.random.default_rng(0)
    A, _, _ = problem()
    x = np.zeros(D, complex)
    x[:3] = 1, 0.9j, 0.5 + 0.5j
    assert 'field="complex"' in jplo.solve(A, abs(A @ x) ** 2, K).message
    A, b, _ = problem(is_complex=True)
    other = abs(A @ sparse_signal(rng, D, K, True)) ** 2
    message = jplo.solve(A, b + 0.6 * other, K).message
    assert "More than one mode" in message and "Lifted(modes=2, refine=False)" in message


def test_the_message_names_flipped_frames():
    A, b, _ = coded(0)
    assert "flipped along axis 1" in jplo.solve(A, b[:, ::-1]).message


def test_the_diagnosis_waits_for_a_reader_and_changes_nothing(monkeypatch):
    tried, sound = [], diagnose.Review._residual_if_sound
    monkeypatch.setattr(
        diagnose.Review, "_residual_if_sound", lambda *s: tried.append(s) or sound(*s)
    )
    A, b, _ = problem()
    given = np.sqrt(b)
    solution = jplo.solve(A, given, K)
    assert jplo.solve(A, b, K).message == Status.EXACT.message and not tried
    given[:] = 0
    assert "amplitude" in solution.message and solution.status == Status.POOR_FIT
    count = len(tried)
    assert "amplitude" in solution.message and len(tried) == count > 0
    assert pickle.loads(pickle.dumps(solution)).message == Status.POOR_FIT.message


def test_no_hypothesis_is_what_the_caller_already_did():
    A, b, _ = problem(is_complex=True)
    data = jplo._solve.inputs.arguments.gather(A, b, measured="db", robust=True, background=True)
    advice = " ".join(s.advice.in_python for s in diagnose.hypotheses(data, (M,), False))
    assert "amplitude" in advice
    assert not any(word in advice for word in ("db", "robust", "background", "complex", " k"))


def test_a_failed_fourier_search_is_poor_and_an_exact_one_ambiguous():
    A, x = np.fft.fft(np.eye(M))[:, :D], problem(is_complex=True)[2]
    b = abs(A @ x) ** 2
    assert jplo.solve(A, b, K).status == Status.AMBIGUOUS
    dense = np.random.default_rng(0).standard_normal(2 * D).view(complex)
    assert jplo.solve(A, abs(A @ dense) ** 2, K).status == Status.POOR_FIT


@pytest.mark.parametrize("slip", ["amplitudes", "a background"])
@pytest.mark.slow
def test_a_response_that_a_weak_object_can_imitate_is_refused(slip):
    for seed in range(3):
        scene, b, x = slips.draw("near field", slips.SLIPS[slip], seed)
        solution = jplo.solve(scene.A, b, **scene.options)
        assert error(solution.x, x) > 0.3 and not solution.success, seed


@pytest.mark.slow
def test_complex_rows_under_on_off_patterns_do_not_pass_as_real():
    A, b, matrix = slips.on_off_rows(np.random.default_rng(1), 256, 32, 16)
    assert not jplo.solve_batch(A, b, 32, devices=1).success.any()
    noisy = (matrix.real @ A.T) ** 2 + 0.02 * np.random.default_rng(0).standard_normal(b.shape)
    assert jplo.solve_batch(A, noisy, 32, devices=1).success.mean() > 0.9


@pytest.mark.slow
def test_frames_binned_in_pairs_seldom_give_a_wrong_success():
    """A few are, to 2%, the data of x times a phase ramp."""
    found = []
    for seed in range(20):
        A, b, x = slips.binned_in_pairs(np.random.default_rng([1, seed]), 3)
        solution = jplo.solve(A, b)
        found.append((error(solution.x, x) > 0.3, bool(solution.success)))
    assert found.count((True, False)) >= 8 and found.count((True, True)) <= 1
