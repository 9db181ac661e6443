"""All that decides a sweep's problems, apart from the key and the cell."""

import numbers
from collections.abc import Sequence
from typing import Any

from jplo._foundations.pytree import pytree, static
from jplo._sweeps.ensembles import Ensemble, resolve_ensemble
from jplo._sweeps.noise import NOISES
from jplo._sweeps.problems import OwnProblem
from jplo._sweeps.signals import Signal, resolve_signal


@pytree
class Recipe:
    """How A, x and the noise are drawn."""

    ensemble: Ensemble
    """An `OwnProblem` draws all three."""
    outliers: Any
    """Their share of the rows, or None if there are none."""
    signal: Signal = static()
    noise: str = static()


def checked_share(outliers: Any) -> float | None:
    """The outliers as a `Recipe` holds them."""
    share = outliers.item() if getattr(outliers, "shape", None) == () else outliers
    if not isinstance(share, numbers.Real) or not 0 <= float(share) < 1:
        raise ValueError(f"outliers is a share of the rows, from 0 to below 1, not {outliers!r}.")
    return float(share) or None


def make_recipe(
    d: int,
    m: Sequence[int],
    k: Sequence[int],
    is_complex: bool,
    problem: OwnProblem | None,
    is_noiseless: bool,
    *,
    ensemble: Any,
    signal: Any,
    noise: str,
    outliers: Any,
) -> Recipe:
    """Check the caller's choices against the grid."""
    if not isinstance(noise, str) or noise not in NOISES:
        raise ValueError(
            f"noise must be one of {', '.join(NOISES)}, not {noise!r}. snr_db sizes it."
        )
    share = checked_share(outliers)
    if problem is None:
        source = resolve_ensemble(ensemble, d, m)
        return Recipe(source, share, resolve_signal(signal, k, is_complex), noise)
    if share or not all(isinstance(c, str) and c == "gaussian" for c in (ensemble, signal, noise)):
        raise ValueError(
            "problem draws the whole trial, so leave out ensemble, signal, noise and outliers. "
            "It may call jplo.draw_trial with them."
        )
    source = problem.recognised(d, m, k, None if is_noiseless else 0.0, is_complex)
    return Recipe(source, None, signal, noise)
