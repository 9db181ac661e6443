"""`find_centre`."""

from typing import Any

import numpy as np
import scipy.fft
import scipy.ndimage

from jplo._solve.inputs.convert import as_real, to_numbers

_LEAST_OVERLAP = 0.3
"""Of the most light that any centre pairs up. Few pairs can match by chance."""
_ROUNDING = 0.7


def _counted(pattern: Any, weights: Any) -> tuple[np.ndarray, np.ndarray]:
    """The pattern, and which of its pixels count."""
    given = to_numbers(pattern, "pattern")
    values = np.asarray(as_real(given, "pattern"), float)
    if not 1 <= values.ndim <= 3:
        raise ValueError(f"The pattern must have one to three axes, not the shape {values.shape}.")
    used = ~np.ma.getmaskarray(given) if np.ma.is_masked(given) else np.ones(values.shape, bool)
    if weights is not None:
        weights = np.ma.filled(to_numbers(weights, "weights"), 0)
        if weights.shape not in (values.shape, (values.size,)):
            raise ValueError(
                f"The pattern has shape {values.shape}, but the weights {weights.shape}."
            )
        used &= np.asarray(weights).reshape(values.shape) > 0
    if not np.isfinite(values[used]).all():
        raise ValueError("The pattern holds NaN or infinity. Give those pixels zero weight.")
    if not used.any() or np.ptp(values[used]) == 0:
        raise ValueError("The pattern is the same in every pixel that counts, so it has no centre.")
    return values, used


def point_symmetry(values: np.ndarray, used: np.ndarray) -> tuple[tuple[float, ...], float]:
    """The centre about which a pattern is most nearly symmetric, and its correlation there."""
    # A low power keeps a few bright or hot pixels from deciding.
    light = np.where(used, np.maximum(values - np.quantile(values[used], 0.1), 0), 0) ** 0.25
    shape = [scipy.fft.next_fast_len(2 * n) for n in values.shape]
    mask, first, second = (scipy.fft.rfftn(v, shape) for v in (1.0 * used, light, light**2))
    # A convolution at s sums over the pairs of pixels whose middle is s/2.
    pairs, sums, squares, products = (
        scipy.fft.irfftn(spectrum, shape)
        for spectrum in (mask * mask, mask * first, mask * second, first * first)
    )
    chance = sums**2 / np.maximum(pairs, 1)
    variation = squares - chance
    counts = variation > _LEAST_OVERLAP * variation.max()
    match = np.where(counts, (products - chance) / np.where(counts, variation, 1), -1)
    peak, centre = np.unravel_index(match.argmax(), shape), []
    # The peak is a cusp, which a parabola would draw to the nearest pixel.
    rounded = scipy.ndimage.gaussian_filter(match, _ROUNDING, mode="wrap")
    for axis, place in enumerate(peak):
        before, after = (np.roll(rounded, side, axis)[peak] for side in (1, -1))
        bend = 2 * rounded[peak] - before - after
        offset = np.clip((after - before) / (2 * bend), -1, 1) if bend > 0 else 0
        centre.append(float(place + offset) / 2)
    return tuple(centre), float(match[peak])


def find_centre(pattern: Any, weights: Any = None) -> tuple[float, ...]:
    """Where zero frequency lies in a diffraction pattern, for `jplo.Fourier(..., centre=...)`.

    It is the point about which the pattern is most nearly symmetric. That is exact for a real
    object. For a complex one it is rough, but an error then only tilts the picture's phase.

    Args:
        pattern: the intensities, in one to three dimensions, as the camera recorded them.
        weights: in the same shape. Pixels with zero weight, or masked, are left out.

    Returns:
        A place along each axis, such as (row, column), in pixels from 0. It may lie between them.
    """
    return point_symmetry(*_counted(pattern, weights))[0]
