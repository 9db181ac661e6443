"""Why a diffraction pattern gave no picture. Most causes show in the pattern itself."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jplo._foundations.data import Data
from jplo._foundations.pytree import with_fields
from jplo._imaging.alone import search_alone
from jplo._imaging.centre import point_symmetry
from jplo._imaging.detector import is_hot
from jplo._imaging.shrinkwrap import Shrinkwrap
from jplo._operators.fourier import Fourier
from jplo._solve.hypotheses import Advice, by_option, other_units, shared_extremes
from jplo._solve.inputs.seed import Seed

_OFF_CENTRE = 0.3
"""In pixels. A real x cannot make up for more."""
_SYMMETRIC = 0.6
"""The correlation of a pattern with its mirror image from which it has a centre."""
_CONCENTRATED = 0.1
_DIMMEST = 0.02
_DARK_SHARE = 0.1
"""There is a dark level if that quantile holds this share of the mean."""
_HIDDEN_SHARE = 0.7
_EFFORT = 0.25
_LEAST_GAIN = 1.5
"""By what factor the error of the amplitudes must fall for a cause to be named."""


def _brightest_place(amplitudes: np.ndarray) -> np.ndarray | None:
    """Their centroid, on a detector that wraps round; None if they are spread evenly."""
    spectrum = np.fft.ifftn(amplitudes)
    waves = np.array(
        [spectrum[tuple(place % spectrum.shape)] for place in np.eye(spectrum.ndim, dtype=int)]
    )
    if (abs(waves) <= _CONCENTRATED * abs(spectrum.flat[0])).any():
        return None
    return np.angle(waves) / (2 * np.pi) * spectrum.shape % spectrum.shape


def misplaced_centre(data: Data, A: Fourier) -> Advice | None:
    """For a real x, whose pattern is symmetric about zero frequency. A complex x only tilts."""
    sizes, used = np.array(A.detector_shape), np.reshape(data.weights > 0, A.detector_shape)
    b = np.where(used, np.reshape(data.measurements, sizes), 0)
    if data.is_complex or np.ptp(b[used]) == 0:
        return None
    assumed = sizes // 2 * A.centred if A.centre is None else np.asarray(A.centre)
    # It is also symmetric about the highest frequency, but a positive x is not brightest there.
    near = _brightest_place(np.sqrt(np.maximum(b, 0))) if data.nonnegative else None
    roll = sizes // 2 - np.round(assumed if near is None else near).astype(int)
    place, match = point_symmetry(*(np.roll(v, roll, range(b.ndim)) for v in (b, used)))
    offset = (place - roll - assumed + sizes / 2) % sizes - sizes / 2
    if match < _SYMMETRIC or abs(offset).max() < _OFF_CENTRE:
        return None
    centre = (assumed + offset + 0.5) % sizes - 0.5
    found, given = (", ".join(f"{round(v, 2) + 0:g}" for v in p) for p in (centre, assumed))
    return Advice(
        f"The pattern's centre is at ({found}), not at ({given}).",
        f"Pass centre=({found}) to jplo.Fourier, unless x is in fact complex.",
        f"Pass --centre {found.replace(' ', '')}, unless x is in fact complex.",
    )


def _shown_by_the_pattern(data: Data, A: Fourier) -> Iterator[Advice | None]:
    yield misplaced_centre(data, A)
    used = data.weights > 0
    b = np.where(used, data.measurements, 0) ** (1 + data.is_amplitude)
    if (hot := is_hot(b, used, np).sum()) and not data.robust:
        finding = f"{hot} of the pixels are far brighter than those beside them, as hot ones are."
        yield by_option(finding, "robust=True", "--robust")
    for hypothesis in shared_extremes(data):
        if b[hypothesis.data.weights != data.weights].any():
            yield hypothesis.advice
    is_raised = np.quantile(b[used], _DIMMEST) > _DARK_SHARE * b[used].mean()
    if is_raised and not data.background and not data.is_amplitude and not data.is_decibel:
        finding = "Even the dimmest pixels are lit: b has a dark level, or holds no intensities."
        remedies = ("background=True", "measured"), ("--background", "--amplitudes or --db")
        yield Advice(finding, *(f"Pass {one}, or else {other}." for one, other in remedies))


def _error(data: Data, x: Any) -> float:
    used = data.weights > 0
    measured = np.maximum(data.measurements[used], 0) ** (1 if data.is_amplitude else 0.5)
    predicted = abs(np.asarray(data.operator.apply(x)))[used]
    return float(np.linalg.norm(predicted - measured) / (np.linalg.norm(measured) or 1))


def _extent(picture: Any) -> list[int]:
    return [int(np.ptp(places)) + 1 for places in np.nonzero(picture)] if picture.any() else []


def _shown_without_a_box(data: Data, A: Fourier, x: np.ndarray) -> Advice | None:
    """A few starts with nothing known of x, for the data as they are and in other units."""
    whole, d = with_fields(A, signal_shape=A.detector_shape), A.shape[0]
    unbounded = with_fields(
        data,
        operator=whole,
        support=None,
        seeks_k=True,
        max_k=d,
        k=np.int32(d),
        is_complex=True,
        nonnegative=False,
    )

    def tried(data: Data) -> tuple[float, list[int]]:
        x = np.asarray(search_alone(data, Shrinkwrap(_EFFORT), Seed.of(None)))
        return _error(data, x), _extent(x.reshape(A.detector_shape))

    own, (error, extent) = _error(data, x), tried(unbounded)
    room = A.signal_shape if data.support is None else _extent(data.support.reshape(A.signal_shape))
    if extent and _LEAST_GAIN * error < own and np.greater(extent, room).any():
        size, box = (" × ".join(map(str, shape)) for shape in (extent, room))
        finding = f"The object is larger than its box: it spans about {size} pixels, not {box}."
        if data.support is not None:
            return Advice(finding, "Widen support.", "Widen --support.")
        return by_option(finding, "a larger signal_shape to jplo.Fourier", "a larger --fourier")
    for hypothesis in other_units(unbounded):
        if _LEAST_GAIN * tried(hypothesis.data)[0] < error:
            return hypothesis.advice
    if not data.is_complex and _LEAST_GAIN * error < own:
        remedies = "Leave out nonnegative and field.", "Leave out --nonnegative and --field."
        return Advice("x looks complex.", *remedies)
    return None


def advice_on_pattern(data: Data, A: Fourier, x: Any) -> Advice:
    """The likeliest cause, for concrete NumPy data and the x that they gave."""
    if advice := next(filter(None, _shown_by_the_pattern(data, A)), None):
        return advice
    if advice := _shown_without_a_box(data, A, x):
        return advice
    light = abs(np.asarray(A.apply(x))) ** 2
    if (hidden := light[data.weights == 0].sum() / (light.sum() or 1)) > _HIDDEN_SHARE:
        remedy = "Measure nearer the centre, as with a shorter exposure; or give the outline as"
        finding = f"The masked pixels hide about {hidden:.0%} of the light."
        return Advice(finding, f"{remedy} support.", f"{remedy} --support.")
    remedy = "Collect more light, mask fewer pixels, or raise the effort."
    return Advice("None of the usual slips explains it.", remedy, remedy)
