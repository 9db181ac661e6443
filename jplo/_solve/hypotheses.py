"""The slips that a poor fit may come from, each as the problem with that slip undone."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jplo._foundations.data import Data
from jplo._foundations.pytree import unchecked, with_fields
from jplo._operators.base import Dense

_SHARED_BY = 0.02
"""A share of the entries that no smooth b has at its least or its largest value."""
_MOST_DECIBELS = 120.0


class Advice(NamedTuple):
    """A finding, and its remedy in Python and on the command line."""

    finding: str
    in_python: str
    in_shell: str


class Hypothesis(NamedTuple):
    """A problem to try, and what to say if it fits."""

    data: Data
    advice: Advice


def by_option(finding: str, keyword: str, flag: str) -> Advice:
    """A finding whose remedy is to pass something."""
    return Advice(finding, f"Pass {keyword}.", f"Pass {flag}.")


def as_given(data: Data) -> np.ndarray:
    """b in the form in which the caller passed it."""
    b = np.where(data.weights > 0, data.measurements, 1).astype(data.measurements.dtype)
    return 10 * np.log10(np.maximum(b, np.finfo(b.dtype).tiny)) if data.is_decibel else b


def _without_noise(data: Data, **changes: Any) -> Data:
    unknown = {"noise": np.zeros((), data.noise.dtype), "noise_is_given": np.bool_(False)}
    return with_fields(data, **unknown, is_poisson=False, **changes)


def other_units(data: Data) -> Iterator[Hypothesis]:
    """b read as intensities, amplitudes or decibels, where it was not."""
    b, is_plain = as_given(data), not data.is_amplitude and not data.is_decibel

    def read_as(intensities: np.ndarray) -> Data:
        return _without_noise(data, measurements=intensities, is_amplitude=False, is_decibel=False)

    if not is_plain:
        flag = "--db" if data.is_decibel else "--amplitudes"
        finding = "b fits as intensities."
        yield Hypothesis(read_as(b), Advice(finding, "Leave out measured.", f"Leave out {flag}."))
    if not data.is_amplitude and b.max() > 0:
        advice = by_option("b fits as amplitudes.", 'measured="amplitude"', "--amplitudes")
        yield Hypothesis(read_as((np.maximum(b, 0) / b.max()) ** 2), advice)
    below_peak = np.where(data.weights > 0, b - b[data.weights > 0].max(), 0)
    if not data.is_decibel and np.median(below_peak) > -_MOST_DECIBELS:
        advice = by_option("b fits as decibels.", 'measured="db"', "--db")
        yield Hypothesis(read_as(10 ** (below_peak / 10)), advice)


def shared_extremes(data: Data) -> Iterator[Hypothesis]:
    """Without the entries that share b's least or largest value."""
    b, used = as_given(data), data.weights > 0
    for extreme, value in ("largest", b[used].max()), ("least", b[used].min()):
        is_shared = used & (b == value)
        count = is_shared.sum()
        if max(_SHARED_BY * used.sum(), 2) < count < used.sum():
            finding = (
                f"{count} of the {used.sum()} entries of b share its {extreme} value, {value:g}, "
                "as saturated or marked pixels do."
            )
            advice = by_option(
                finding, "weights that are zero there", "--weights that are zero there"
            )
            yield Hypothesis(with_fields(data, weights=data.weights * ~is_shared), advice)


def _other_orders(data: Data, frames: tuple[int, ...], is_stack: bool) -> Iterator[Hypothesis]:
    """`frames` is the shape of b. In a stack, its first axis counts the frames."""
    places = np.arange(len(data.weights)).reshape(frames)
    within = tuple(range(is_stack, len(frames)))
    orders = {f"flipped along axis {axis}": np.flip(places, axis) for axis in within}
    if len(within) > 1:
        orders["flipped along every axis of a frame"] = np.flip(places, within)
        orders["transposed in its last two axes"] = places.swapaxes(-1, -2)
        orders["turned left by a quarter"] = np.rot90(places, 1, (-2, -1))
        orders["turned right by a quarter"] = np.rot90(places, -1, (-2, -1))
    if is_stack and frames[0] > 1:
        orders["reversed along axis 0"] = places[::-1]
        for shift in sorted({1, frames[0] // 2, (frames[0] + 1) // 2, frames[0] - 1}):
            orders[f"rolled by {shift} along axis 0"] = np.roll(places, shift, 0)
    tried = {places.tobytes()}
    for change, order in orders.items():
        if order.tobytes() not in tried:
            tried.add(order.tobytes())
            rows = {name: getattr(data, name) for name in ("measurements", "weights", "noise")}
            moved = {name: v[order.ravel()] for name, v in rows.items() if v.ndim}
            remedy = "Reorder b so, and any weights with it."
            advice = Advice(f"b, in the shape {frames}, fits once {change}.", remedy, remedy)
            yield Hypothesis(with_fields(data, **moved), advice)


def _transposed(data: Data) -> Iterator[Hypothesis]:
    A = data.operator
    if isinstance(A, Dense) and A.shape[0] == A.shape[1] and (data.weights > 0).all():
        finding = "The data fit the transpose of A, or its conjugate transpose."
        advice = Advice(finding, "Pass A.T.", "Try --transpose.")
        yield Hypothesis(with_fields(data, operator=unchecked(Dense, matrix=A.matrix.T)), advice)


def _wider_models(data: Data) -> Iterator[Hypothesis]:
    d = data.operator.shape[1]
    if data.nonnegative:
        advice = Advice(
            "x has negative entries.", "Leave out nonnegative.", "Leave out --nonnegative."
        )
        yield Hypothesis(with_fields(data, nonnegative=False), advice)
    if data.support is not None:
        advice = Advice("x reaches beyond the support.", "Widen support.", "Widen --support.")
        yield Hypothesis(with_fields(data, support=None), advice)
    if not data.is_complex:
        advice = by_option("x looks complex.", 'field="complex"', "--field complex")
        yield Hypothesis(with_fields(data, is_complex=True, nonnegative=False), advice)
    if not data.seeks_k and data.k < d:
        k = data.k - (data.pinned is not None)
        advice = Advice(f"x has more than {k} entries.", "Leave out k.", "Leave out --k.")
        yield Hypothesis(with_fields(data, k=np.int32(d), seeks_k=True), advice)
    if not data.background and not data.is_amplitude:
        advice = by_option("b fits with a constant offset.", "background=True", "--background")
        yield Hypothesis(with_fields(data, background=True), advice)
    if not data.robust:
        advice = by_option("b fits but for some outliers.", "robust=True", "--robust")
        yield Hypothesis(with_fields(data, robust=True), advice)


def hypotheses(data: Data, frames: tuple[int, ...], is_stack: bool) -> Iterator[Hypothesis]:
    """For concrete NumPy data. Those that need no new program come first."""
    yield from other_units(data)
    yield from shared_extremes(data)
    yield from _transposed(data)
    yield from _other_orders(data, frames, is_stack)
    yield from _wider_models(data)


def milder_claims(data: Data, is_default_method: bool) -> Iterator[Hypothesis]:
    """The same data, with no slip, where the method or the stated noise may be at fault."""
    if not is_default_method:
        advice = by_option("The default method fits these data.", 'method="auto"', "--method auto")
        yield Hypothesis(data, advice)
    if data.noise_is_given:
        finding = "The residual looks like noise, but exceeds the stated noise."
        remedies = (f"Check its level, or leave out {name}." for name in ("noise", "--noise"))
        yield Hypothesis(_without_noise(data), Advice(finding, *remedies))
