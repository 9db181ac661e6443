"""A fit's message. If it is poor, hypotheses are solved on the side; the answer stays as it is."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from jplo._diagnosis.residual import residual_in_words
from jplo._diagnosis.two_modes import second_mode
from jplo._foundations.arrays import to_array
from jplo._foundations.data import Data
from jplo._foundations.pytree import with_fields
from jplo._foundations.solution import POOR_FIT_VERDICT, Solution, Status
from jplo._imaging.auto import for_operator
from jplo._imaging.consensus import Consensus
from jplo._imaging.pattern import advice_on_pattern, misplaced_centre
from jplo._methods.auto import Auto
from jplo._methods.protocol import Method
from jplo._operators.fourier import Fourier
from jplo._operators.structure import is_matrix, picture_shapes
from jplo._solve import driver
from jplo._solve.hypotheses import (
    Advice,
    Hypothesis,
    hypotheses,
    milder_claims,
    other_units,
    shared_extremes,
)
from jplo._solve.inputs.padding import with_rounded_k
from jplo._solve.inputs.seed import Seed
from jplo._solve.routes import run_driver

_EFFORT = 0.3
"""More finds more causes, and keeps the reader waiting."""
_LEAST_GAIN = 1.5
_CLEAR_GAIN = 10.0
"""Factors by which the residual falls: for a hypothesis to be named, and to end the search."""
_LEAST_MODE = 0.01
_MOST_WORK = 2e10
"""About ten seconds, beyond which no further side solve begins."""
_ENTRIES_PER_ROW = 200
"""What a row of a matrix-free operator costs."""


@dataclasses.dataclass
class Review:
    """A fit, and all that is needed to describe it later, or to look into why it is poor."""

    data: Data
    given_shape: tuple[int, ...]
    """Of b."""
    is_default_method: bool
    fit: Solution
    found: driver.Found | None
    """What the solver held at the end, if it is known."""
    work: float = 0
    """What the side solves have cost so far, in entries of a matrix that were read."""

    @classmethod
    def of(
        cls, data: Data, b: Any, method: str | Method, fit: Solution, found: driver.Found | None
    ) -> "Review":
        """With copies of the arrays, which the caller may go on to change. b is as it was given."""
        shape, is_default = to_array(b).shape, isinstance(method, str) and method == "auto"
        if np.asarray(fit.status) == Status.POOR_FIT or isinstance(data.operator, Fourier):
            data = jax.tree.map(lambda a: a.copy() if isinstance(a, np.ndarray) else a, data)
        else:  # Nothing will be solved again, so a kept solution need not keep its A.
            data = with_fields(data, operator=None)
        rows = {
            name: np.asarray(getattr(data, name)) for name in ("measurements", "weights", "noise")
        }
        data, fit = with_fields(data, **rows, start=None), with_fields(fit, details=None)
        return cls(data, shape, is_default, fit, found)

    @functools.cached_property
    def consensus(self) -> Consensus:
        """What independent starts showed, if any were compared."""
        witness = self.found and jax.device_get(self.found[1].contest.witness)
        return witness if isinstance(witness, Consensus) else Consensus()

    @functools.cached_property
    def message(self) -> str:
        """The verdict, and any cause with its remedy, for a caller of `solve`."""
        advice = self.advice()
        return f"{self.verdict} {advice.finding} {advice.in_python}" if advice else self.verdict

    @property
    def verdict(self) -> str:
        """What the status means, and what it rests on."""
        status, found = Status(int(self.fit.status)), self.consensus.in_words()
        if self.fit.success and not self.consensus.agree:
            found = ""  # The other searches, and the residual, have settled it.
        words = [POOR_FIT_VERDICT if status == Status.POOR_FIT else status.message, found]
        if status == Status.NOISE_LEVEL and self.consensus.decides:
            words[0] = "The data support this picture."
        elif status == Status.NOISE_LEVEL and found:
            words.append("What the data do not determine is as it started.")
        elif status == Status.POOR_FIT and self.consensus.is_confirmed:
            words.append("But the residual shows errors in the model, which may have moved x.")
        if status == Status.NOISE_LEVEL and self.found:
            words.append(residual_in_words(*self.found))
        if status <= Status.NOISE_LEVEL and isinstance(self.data.operator, Fourier):
            words.append("Fourier data fix x only up to a shift and a reflection.")
        return " ".join(filter(None, words))

    def advice(self) -> Advice | None:
        """The likeliest cause that a check bears out, if anything is amiss."""
        data, status = self.data, int(self.fit.status)
        is_lit = bool((data.measurements[data.weights > 0] > 0).any())
        if self.consensus.decides and is_lit and isinstance(A := data.operator, Fourier):
            if self.fit.success:
                return misplaced_centre(data, A)
            return advice_on_pattern(data, A, np.asarray(self.fit.x))
        if status != Status.POOR_FIT:
            return None
        if isinstance(data.operator, Fourier) and (found := misplaced_centre(data, data.operator)):
            return found
        return self._by_side_solves(is_lit)

    def _by_side_solves(self, is_lit: bool) -> Advice:
        own, self.work = float(self.fit.residual), 0
        best, least = None, own / _LEAST_GAIN if is_lit else np.inf
        # Starts do not agree on data that are out of order, or whose x is not dense.
        is_agreed = self.consensus.is_reached
        slips = other_units(self.data) if is_agreed else hypotheses(self.data, *self._frames())
        for hypothesis in slips:
            if (residual := self._residual_if_sound(hypothesis)) < least:
                best, least = hypothesis.advice, residual
                if residual < own / _CLEAR_GAIN:
                    return best
        if not is_lit:
            finding = "No entry of b is positive, so it cannot hold intensities."
            remedies = (f"If it holds decibels, pass {o}." for o in ('measured="db"', "--db"))
            return best or Advice(finding, *remedies)
        if is_agreed:
            finding = "Its units are not at fault."
            remedy = (
                "Take x as a first picture; then refine A, or the detector's dark level and gain."
            )
            return best or Advice(finding, remedy, remedy)
        return (
            (None if self.work > _MOST_WORK else self._two_modes())
            or best
            or self._without_a_slip()
        )

    def _frames(self) -> tuple[tuple[int, ...], bool]:
        if (frames := picture_shapes(self.data.operator)[0]) is not None:
            return frames, True
        shape = tuple(n for n in self.given_shape if n > 1) or (1,)
        return shape, len(shape) > 2

    def _two_modes(self) -> Advice | None:
        x = np.append(self.fit.x, self.data.pinned) if self.data.pinned is not None else self.fit.x
        share = float(second_mode(self.data, np.asarray(x)))
        if not share > _LEAST_MODE:
            return None
        finding = (
            "More than one mode is present: b fits as the sum of two signals' intensities, "
            f"the weaker with {share:.0%} of the light."
        )
        remedy = "jplo.estimate with method=jplo.Lifted(modes=2, refine=False) finds both"
        return Advice(finding, f"{remedy}, as details.X.", f"In Python, {remedy}.")

    def _without_a_slip(self) -> Advice:
        data = self.data
        for hypothesis in milder_claims(data, self.is_default_method):
            if self._residual_if_sound(hypothesis) < np.inf:
                return hypothesis.advice
        for hypothesis in shared_extremes(data):
            # Counts are often zero for good reason.
            if data.measurements[hypothesis.data.weights != data.weights].any():
                return hypothesis.advice
        remedy = (
            "Check that b belongs to this A; then add measurements, or raise the effort further."
        )
        finding = "None of the usual slips explains it."
        if self.work > _MOST_WORK:
            finding = "It would take too long to try all of the usual slips."
        return Advice(finding, remedy, remedy)

    def _residual_if_sound(self, hypothesis: Hypothesis) -> float:
        """The relative residual; infinity if this fit is poor too, or no work is left for it."""
        if self.work > _MOST_WORK:
            return np.inf
        data, (m, d) = with_rounded_k(hypothesis.data, Auto()), hypothesis.data.operator.shape
        method = for_operator(Auto(_EFFORT), data)
        fit = jax.device_get(run_driver(driver.solve, data, method, Seed.of(None))[0])
        self.work += int(fit.iterations) * m * (d if is_matrix(data.operator) else _ENTRIES_PER_ROW)
        # With rows to spare, an ambiguous fit is a good one with a twin, as under a real A.
        most = int(fit.k if data.seeks_k else data.k)
        has_rows = (data.weights > 0).sum() > most * (4 if data.is_complex else 2)
        is_sound = fit.success or fit.status == Status.AMBIGUOUS and has_rows
        return float(fit.residual) if is_sound else np.inf
