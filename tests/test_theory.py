import jax
import numpy as np
import pytest
from problems import problem

from jplo import steps, theory


def test_kkt_residuals_vanish_only_at_a_stationary_point():
    A, b, x = problem(0, True, m=30, d=6, k=2)
    lifted, state = steps.LiftedMap(A), steps.AdmmState.zeros(6, complex)
    step = jax.jit(lambda s: steps.dca_step(lifted, b, s.X, 0.05, 0.3, s, iterations=1000))
    for _ in range(10):
        state = step(state)
    assert max(theory.kkt_residuals(A, b, state.X, 0.05, 0.3)) < 1e-7
    assert max(theory.kkt_residuals(A, b, np.outer(x, x.conj()), 0.05, 0.3)) > 1e-2
    assert abs(theory.rank_gap(state.X)) < 1e-9


def test_rank_gap():
    assert theory.rank_gap(np.diag([3.0, 4.0])) == 2


@pytest.mark.parametrize("m", [8, 40])
def test_lemma(m):
    A, b, _ = problem(1, True, m=m, d=4, k=2)
    norm = np.linalg.norm([np.outer(a, a.conj()).ravel() for a in A], 2)
    assert theory.lifted_norm(A) == pytest.approx(norm)
    expected = (0.02 * 4 + norm * (0.2 * 1.5 + 0.1)) / (2**0.5 - 1)
    assert theory.rank_one_weight(A, 1.5, 0.02, 0.1) == pytest.approx(expected)
    assert theory.rank_one_condition(b, 1.5, 0.02, 0.1)
    assert not theory.rank_one_condition(b, 1.5, 0.02, np.linalg.norm(b))


def test_error_bound():
    # With a = 128 and c = C = 1, α = (1 + 65/128) / (1 − 65/128) = 193/63, and μak = 64.
    alpha = 193 / 63
    expected = (2 * alpha + 2) / 8 * (3 + 2) + 1 / 128 + alpha * 32 * (1 / 64 + 0.1) ** 2
    assert theory.error_bound(100, 2, 3, 0.25, 1, a=128, lower=1, upper=1) == pytest.approx(
        expected
    )
    # With a = 512, c = 3/4 and C = 2, α = (641/512) / (3/4 − 129/256) = 641/126, and μak = 256.
    alpha = 641 / 126
    expected = (4 * alpha + 2) * 3 / 16 * (5 + 6) + 9 / 512 + alpha * 64 * (6 / 256 + 0.1) ** 2
    assert theory.error_bound(100, 2, 5, 0.25, 3, a=512, lower=0.75, upper=2) == pytest.approx(
        expected
    )
    assert theory.error_bound(100, 5, 2, 1e-3, a=13_381) > 0
    with pytest.raises(ValueError, match="needs a > 13,379"):
        theory.error_bound(100, 5, 2, 1e-3, a=13_379)


def test_uniqueness_counts():
    count = theory.measurements_for_uniqueness
    assert (count(5), count(5, "complex"), count(5, d=5), count(5, "complex", 5)) == (10, 18, 9, 16)


def test_rip_estimate_lies_inside_the_papers_constants():
    A = problem(2, True, m=3000, d=8)[0]
    low, high = theory.estimate_rip_constants(jax.random.key(0), A, rows=4, samples=256)
    # For many rows the extremes are E|e₁ − e₂|/√2 and E(e₁ + e₂)/√2, with e exponential.
    assert low == pytest.approx(0.5**0.5, rel=0.07) and high == pytest.approx(2**0.5, rel=0.07)
