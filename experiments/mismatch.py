"""How far `success` can be trusted when the data do not fit the model, and under honest noise."""

import itertools
import zlib

import numpy as np

import jplo
from experiments.common import publish, run_parts
from experiments.slips import (
    SLIPS,
    Slip,
    binned_in_pairs,
    draw,
    on_off_rows,
    scenes_for,
    with_gaussian_noise,
    with_poisson_noise,
)

SEED = 2036
LEAST_TRIALS = 60
WRONG = 0.3


def _outcomes(name: str, slip: Slip, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The error and `success` of each scene's trials."""
    scenes = scenes_for(name)
    each = -(-LEAST_TRIALS // len(scenes))
    errors, successes = np.zeros((2, len(scenes), each))
    for (row, scene_name), trial in itertools.product(enumerate(scenes), range(each)):
        scene, b, x = draw(scene_name, slip, [seed, zlib.crc32(name.encode()), row, trial])
        solution = jplo.solve(scene.A, b, **scene.options)
        errors[row, trial] = jplo.relative_error(solution.x, x)
        successes[row, trial] = solution.success
    return errors, successes > 0


def slips(seed: int = SEED) -> None:
    """Each slip, in each scene where it can be noticed."""
    rows, total = [], np.zeros(4, int)
    for name, slip in SLIPS.items():
        errors, successes = _outcomes(name, slip, seed)
        fooled = successes & (errors > WRONG)
        counts = np.array(
            [errors.size, (errors > WRONG).sum(), (successes & ~fooled).sum(), fooled.sum()]
        )
        where = ", ".join(
            scene for scene, n in zip(scenes_for(name), fooled.sum(1), strict=True) if n
        )
        rows.append([name, *counts, where])
        total += counts
        print(*rows[-1], flush=True)
    header = ["slip", "trials", "wrong", "right and `success`", "wrong and `success`", "where"]
    publish("slips", header, [*rows, ["all", *total, f"{total[3] / total[0]:.2%}"]])


def honest(seed: int = SEED) -> None:
    """The same scenes with no slip, and noise of unstated size."""
    rows = []
    for kind, noise in ("Gaussian", with_gaussian_noise), ("Poisson", with_poisson_noise):
        for snr in 20, 40:
            errors, successes = _outcomes(f"{kind} {snr}", noise(snr), seed)
            is_right = errors <= WRONG
            shares = f"{successes[is_right].mean():.1%}", successes[~is_right].sum()
            rows.append([kind, f"{snr} dB", errors.size, is_right.sum(), *shares])
    header = ["noise", "SNR", "trials", "right", "`success` among them", "wrong and `success`"]
    publish("scenes-honest", header, rows)


def hidden_modes(seed: int = SEED) -> None:
    """Two slips that add a second signal's light, of which the residual shows little."""
    binned = [binned_in_pairs(np.random.default_rng([seed, t]), 3 + t % 3) for t in range(60)]
    fits = [(jplo.solve(A, b), x) for A, b, x in binned]
    A, b, matrix = on_off_rows(np.random.default_rng(seed), 512, 64, 64)
    kinds = {
        "coded frames, binned in pairs": fits,
        "complex rows under on/off patterns, solved as real": [
            (jplo.solve_batch(A, b, 64), matrix)
        ],
    }
    rows = []
    for name, found in kinds.items():
        is_wrong = np.hstack([jplo.relative_error(fit.x, x) > WRONG for fit, x in found])
        successes = np.hstack([fit.success for fit, _ in found])
        counts = is_wrong, successes & ~is_wrong, successes & is_wrong
        rows.append([name, len(is_wrong), *map(np.sum, counts)])
    header = ["slip", "trials", "wrong", "right and `success`", "wrong and `success`"]
    publish("hidden-modes", header, rows)


if __name__ == "__main__":
    run_parts(slips, honest, hidden_modes)
