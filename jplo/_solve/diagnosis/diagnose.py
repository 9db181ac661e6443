"""Why a fit is poor. Each hypothesis is solved on the side, and the answer stays as it is."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jplo._foundations.arrays import to_array
from jplo._foundations.pytree import with_fields
from jplo._foundations.solution import POOR_FIT_VERDICT, Solution, Status
from jplo._methods.protocol import Method
from jplo._methods.registry import resolve_method
from jplo._operators.structure import frames_of
from jplo._solve.diagnosis.hypotheses import (
    Advice,
    Hypothesis,
    hypotheses,
    milder_claims,
    shared_extremes,
)
from jplo._solve.diagnosis.two_modes import second_mode
from jplo._solve.driver import solve_data
from jplo._solve.inputs.data import Data, Seed


class _Tuning(NamedTuple):
    effort: float = 0.3
    """More finds more causes, and keeps the reader waiting."""
    least_gain: float = 1.5
    clear_gain: float = 10.0
    """Factors by which the residual falls: for a hypothesis to be named, and to end the search."""
    least_mode: float = 0.01


_TUNING = _Tuning()


class PoorFit(NamedTuple):
    """A poor fit, and all that is needed to look into it later."""

    data: Data
    given_shape: tuple[int, ...]
    """Of b."""
    is_default_method: bool
    x: np.ndarray
    residual: float

    @classmethod
    def of(cls, data: Data, b: Any, method: str | Method, fit: Solution) -> "PoorFit":
        """With copies of the arrays, which the caller may go on to change. b is as it was given."""
        shape, is_default = to_array(b).shape, isinstance(method, str) and method == "auto"
        data = jax.tree.map(lambda a: a.copy() if isinstance(a, np.ndarray) else a, data)
        rows = {
            name: np.asarray(getattr(data, name)) for name in ("measurements", "weights", "noise")
        }
        data = with_fields(data, **rows, start=None)
        return cls(data, shape, is_default, np.asarray(fit.x), float(fit.residual))

    def message(self) -> str:
        """The verdict, its cause and the remedy, for a caller of `solve`."""
        advice = self.advice()
        return f"{POOR_FIT_VERDICT} {advice.finding} {advice.in_python}"

    def advice(self) -> Advice:
        """The likeliest cause that a check bears out."""
        data = self.data
        is_dark = not (data.measurements[data.weights > 0] > 0).any()
        best, least = None, np.inf if is_dark else self.residual / _TUNING.least_gain
        for hypothesis in hypotheses(data, *self._frames()):
            if (residual := _residual_if_sound(hypothesis)) < least:
                best, least = hypothesis.advice, residual
                if residual < self.residual / _TUNING.clear_gain:
                    return best
        if is_dark:
            finding = "No entry of b is positive, so it cannot hold intensities."
            remedies = (f"If it holds decibels, pass {o}." for o in ('measured="db"', "--db"))
            return best or Advice(finding, *remedies)
        return self._two_modes() or best or self._without_a_slip()

    def _frames(self) -> tuple[tuple[int, ...], bool]:
        if (frames := frames_of(self.data.operator)) is not None:
            return frames, True
        shape = tuple(n for n in self.given_shape if n > 1) or (1,)
        return shape, len(shape) > 2

    def _two_modes(self) -> Advice | None:
        share = float(second_mode(self.data, self.x))
        if not share > _TUNING.least_mode:
            return None
        finding = (
            "More than one mode is present: b fits as the sum of two signals' intensities, "
            f"the weaker with {share:.0%} of the light."
        )
        remedy = "No option fits several modes. Filter the source, or measure them apart."
        return Advice(finding, remedy, remedy)

    def _without_a_slip(self) -> Advice:
        data = self.data
        for hypothesis in milder_claims(data, self.is_default_method):
            if _residual_if_sound(hypothesis) < np.inf:
                return hypothesis.advice
        for hypothesis in shared_extremes(data):
            # Counts are often zero for good reason.
            if data.measurements[hypothesis.data.weights != data.weights].any():
                return hypothesis.advice
        remedy = (
            "Check that b belongs to this A; then add measurements, or raise the effort further."
        )
        return Advice("None of the usual slips explains it.", remedy, remedy)


def _residual_if_sound(hypothesis: Hypothesis) -> float:
    """The relative residual, or infinity if this fit is poor too."""
    data = hypothesis.data
    fit = jax.device_get(solve_data(data, resolve_method("auto", _TUNING.effort), Seed.of(None)))
    # A real A cannot tell x from its conjugate, but the slip is found all the same.
    is_sound = fit.success or fit.status == Status.AMBIGUOUS and _is_overdetermined(data, fit)
    return float(fit.residual) if is_sound else np.inf


def _is_overdetermined(data: Data, fit: Solution) -> bool:
    """Whether there are rows enough for an ambiguous fit to be a good one with a twin."""
    most = int(fit.k if data.seeks_k else data.k)
    return bool((data.weights > 0).sum() > most * (4 if data.is_complex else 2))
