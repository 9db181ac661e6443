"""Where success against m crosses 50% and 90%, with intervals, from counts of trials.

Success is modelled as 1 − (1 − σ(η))^a, with η linear in log m. The power a lets the upper tail
be longer or shorter than the lower. A posterior on a grid gives the intervals, so cells that all
fail or all succeed need no special care.
"""

import numpy as np

_POWERS = np.array([0.15, 0.3, 0.6, 1.0, 3.0])
_POINTS = 64


def _quantiles(values: np.ndarray, weights: np.ndarray, shares: list[float]) -> np.ndarray:
    order = np.argsort(values.ravel())
    cumulative = np.cumsum(weights.ravel()[order])
    return values.ravel()[order][np.searchsorted(cumulative / cumulative[-1], shares)]


def fit_transition(m: np.ndarray, successes: np.ndarray, trials: np.ndarray) -> np.ndarray:
    """The crossings of 50% and of 90%, from `successes` out of `trials` at each m.

    Each is a row of its 95% interval's ends around its median. They may lie outside the grid.
    """
    ran = trials > 0
    log_m, wins, losses = np.log(m[ran]), successes[ran], (trials - successes)[ran]
    low, high = np.log(m.min()) - 0.7, np.log(m.max()) + 0.7
    for _ in range(3):  # Each pass narrows the grid to where the last one found the mass.
        spacing = (high - low) / (_POINTS - 1)
        middle, width, power = np.meshgrid(
            np.linspace(low, high, _POINTS), np.geomspace(0.02, 2, _POINTS), _POWERS, indexing="ij"
        )
        at_50, at_90 = (np.log(rest ** (-1 / power) - 1) for rest in (0.5, 0.1))
        likelihood = np.zeros_like(middle)
        for position, won, lost in zip(log_m, wins, losses, strict=True):
            eta = at_50 + (at_90 - at_50) * (position - middle) / width
            failure = np.exp(-power * np.logaddexp(0, eta))
            # A small lapse rate keeps one odd trial far from the transition from steering it.
            failure = 0.001 + 0.998 * failure
            likelihood += won * np.log1p(-failure) + lost * np.log(failure)
        weights = np.exp(likelihood - likelihood.max())
        low, high = _quantiles(middle, weights, [1e-4, 1 - 1e-4]) + [-spacing, spacing]
    shares = [0.025, 0.5, 0.975]
    return np.exp([_quantiles(v, weights, shares) for v in (middle, middle + width)])
