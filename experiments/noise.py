"""Accuracy under unknown noise, the coverage of standard errors, and how far to trust `success`."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares

import jplo
from experiments.common import FIELDS, KEY, draw_many, panels, publish, run_parts, save

TRUST_KEY = jax.random.key(2036)


def _fit_on_true_support(A: np.ndarray, b: np.ndarray, x: np.ndarray) -> float:
    """The error of least squares that knows the support, and starts at the truth."""
    columns, values = A[:, x != 0], x[x != 0]
    fit = least_squares(lambda t: abs(columns @ t.view(x.dtype)) ** 2 - b, values.view(float)).x
    return float(jplo.relative_error(fit.view(x.dtype), values))


def accuracy() -> None:
    """Example 3's setting with the noise level not given, 200 trials a point."""
    figure, axes = panels(2)
    snrs, rows = np.arange(10, 51, 10), []
    for field, ax in zip(FIELDS, axes, strict=True):
        results = [
            jplo.sweep(
                KEY, 50, 100, 5, snrs, 200, field, tell_k=tell, tell_noise=False, label=label
            )
            for tell, label in ((True, "auto, k given"), (False, "auto, k unknown"))
        ]
        cells = (jax.device_get(draw_many(200, 50, 100, 5, snr, field=field)[:3]) for snr in snrs)
        best = np.array([list(map(_fit_on_true_support, *cell)) for cell in cells])[None, None]
        oracle = dataclasses.replace(results[0], error=best, method="least squares, true support")
        jplo.plots.accuracy_curves({one.method: one for one in (*results, oracle)}, ax)
        for result in results:
            gaps = 20 * np.log10(result.error / best).mean(-1).ravel()
            rows.append([field, result.method, *(f"{gap:.2f}" for gap in gaps)])
    save(figure, "unknown_noise")
    publish("unknown-noise", ["field", "method", *(f"{snr} dB" for snr in snrs)], rows)


def _covered(trial: jplo.Trial, solution: jplo.Solution) -> dict[str, jax.Array]:
    """How many real numbers in the true nonzeros lie within 1.96 standard errors, of how many."""
    x, bound = trial.x, 1.96 * solution.standard_error
    anchor = x[abs(solution.x).argmax()]
    gaps = solution.x - x * abs(anchor) / anchor
    # The anchor's imaginary part is zero by definition.
    is_free = jnp.stack([x != 0, (x != 0) & (x != anchor) & jnp.iscomplexobj(x)])
    is_inside = jnp.stack([abs(gaps.real) <= bound.real, abs(gaps.imag) <= bound.imag])
    return {"inside": (is_inside & is_free).sum(), "all": is_free.sum()}


def coverage() -> None:
    """How often x ± 1.96 standard errors holds a true nonzero, over 500 trials at 30 dB."""
    rows = []
    for field in FIELDS:
        found = jplo.sweep(KEY, 50, 100, 5, 30, 500, field, tell_noise=False, metrics=_covered)
        rows.append([field, f"{found.metrics['inside'].sum() / found.metrics['all'].sum():.1%}"])
    publish("coverage", ["field", "covered"], rows)


def _solve_cells(
    field: str,
    m: np.ndarray,
    k: np.ndarray,
    snr: float | None,
    dtype: str,
    tell_k: bool = True,
    noise: str = "Gaussian",
) -> tuple[np.ndarray, np.ndarray]:
    """The error and `success` of `solve_batch` on trial i, with m[i] rows and k[i] nonzeros."""
    trials = jax.vmap(lambda i, k: jplo.draw_trial(TRUST_KEY, 50, 100, k, snr, i, field))(
        np.arange(len(m)), k
    )
    A = trials.A.astype(np.result_type(dtype, 1j if field == "complex" else 1.0))
    weights = (np.arange(100) < m[:, None]).astype(dtype)
    b = np.asarray(trials.b)
    if noise == "Poisson":
        b = weights * abs(np.einsum("nmd,nd->nm", A, trials.x)) ** 2
        photons = 10 ** (snr / 10) * b.sum(1, keepdims=True) / (b**2).sum(1, keepdims=True)
        b = (
            np.random.default_rng(jax.random.key_data(TRUST_KEY).tolist()).poisson(photons * b)
            / photons
        )
    found = jplo.solve_batch(A, b.astype(dtype), k if tell_k else None, weights=weights)
    return np.asarray(jplo.relative_error(found.x, trials.x)), np.asarray(found.success)


def trust() -> None:
    """Noiseless trials with k from 1 to 12, and m from 0.5 to 3 times the uniqueness count."""
    rng, rows = np.random.default_rng(0), []
    for field in FIELDS:
        for dtype, tell_k, count in (
            ("float64", True, 2500),
            ("float32", True, 2500),
            ("float64", False, 1000),
        ):
            k = rng.integers(1, 13, count)
            needed = np.asarray(jplo.theory.measurements_for_uniqueness(k, field))
            m = np.clip(
                np.round(needed * rng.uniform(0.5, 3, count) + rng.integers(0, 5, count)), 1, 100
            )
            error, success = _solve_cells(field, m, k, None, dtype, tell_k)
            is_right = error < 1e-3
            flagged = success[is_right & (m >= needed)].mean()
            setting = [field, dtype, "given" if tell_k else "unknown", f"{count:,}"]
            rows.append(
                [*setting, f"{is_right.mean():.0%}", (success & ~is_right).sum(), f"{flagged:.2%}"]
            )
    header = [
        "field",
        "precision",
        "k",
        "trials",
        "right",
        "`success` but wrong",
        "`success` among the right",
    ]
    publish("trust", header, rows)


def noisy_trust() -> None:
    """Unknown noise, k = 5, m from 10 to 100. Wrong is an error of 5 times the noise, or 0.5."""
    rng, rows = np.random.default_rng(1), []
    for field in FIELDS:
        for noise, snr in itertools.product(("Gaussian", "Poisson"), (10.0, 20.0, 40.0)):
            m = rng.integers(10, 101, 1000)
            error, success = _solve_cells(field, m, np.full(1000, 5), snr, "float64", noise=noise)
            is_right = error < min(5 * 10 ** (-snr / 20), 0.5)
            shares = is_right.mean(), (~is_right[success]).mean(), success[is_right].mean()
            rows.append([field, noise, f"{snr:g} dB", *(f"{share:.1%}" for share in shares)])
    publish(
        "noisy-trust",
        ["field", "noise", "SNR", "right", "wrong among `success`", "`success` among the right"],
        rows,
    )


if __name__ == "__main__":
    run_parts(accuracy, coverage, trust, noisy_trust)
