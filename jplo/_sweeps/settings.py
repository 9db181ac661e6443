"""What a sweep's trials share, as JSON: a result remembers it, and a run's folder stores it."""

from typing import Any

import jax
import numpy as np

from jplo._foundations.identity import describe
from jplo._methods.partly_static import as_given
from jplo._sweeps.axes import VARIED
from jplo._sweeps.plan import Plan
from jplo._sweeps.problems import OwnProblem
from jplo._sweeps.result import KEYWORD
from jplo._sweeps.signals import OwnSignal


def settings_of(plan: Plan) -> dict[str, Any]:
    """All but the grid and the method."""
    setup, layout, *_ = plan.programs[0]
    words, recipe = np.asarray(setup.seed.words).tolist(), setup.recipe
    signal = recipe.signal.function if isinstance(recipe.signal, OwnSignal) else recipe.signal
    if isinstance(recipe.ensemble, OwnProblem):
        drawn = {"problem": describe(recipe.ensemble.function)}
    else:
        drawn = {"ensemble": describe(recipe.ensemble), "signal": describe(signal)}
        drawn |= {"noise": recipe.noise, "outliers": describe(recipe.outliers) or 0.0}
    return {
        "d": layout.d,
        "field": "complex" if layout.is_complex else "real",
        "seed": words[0] << 32 | words[1] if len(words) == 2 else words,
        "generator": str(setup.seed.generator),
        "precision": jax.dtypes.canonicalize_dtype(float).name,
        **drawn,
        "tell_k": layout.tell_k,
        "tell_noise": layout.tell_noise,
    } | {
        KEYWORD * (role == "keyword") + name: VARIED
        for name, role in plan.roles.items()
        if role != "option"
    }


def described_options(plan: Plan) -> dict[str, Any]:
    """The method's class and its options."""
    varied = {name: VARIED for name, role in plan.roles.items() if role == "option"}
    return describe(as_given(plan.method)) | varied
