"""Sparse phase retrieval in JAX: recover a sparse x from b = |A x|².

Throughout, x has d entries, of which k are nonzero, and A has a row for each of m measurements.
Start with `solve` for one problem, `estimate` inside a JAX program, or `sweep` for a grid of random
ones. An option that is called static is part of the compiled program, so that changing it compiles
again.
"""

import sys as _sys

from jplo._cli.terminal import take_over_interrupts as _take_over_interrupts

# Only in the `jplo` command, whose first second goes into the imports below.
_take_over_interrupts()

from jplo import plots, steps, theory
from jplo._api.history import history
from jplo._api.solve import estimate, solve
from jplo._api.solve_batch import solve_batch
from jplo._crystals.api import Crystal, solve_crystal
from jplo._foundations.metrics import fidelity, relative_error
from jplo._foundations.problem import Problem
from jplo._foundations.solution import Solution, Status
from jplo._foundations.version import VERSION
from jplo._imaging.centre import find_centre
from jplo._imaging.projections import Projections
from jplo._methods.baselines.copram import Copram
from jplo._methods.baselines.htp import Htp
from jplo._methods.baselines.hwf import Hwf
from jplo._methods.baselines.newton import Newton
from jplo._methods.baselines.sparta import Sparta
from jplo._methods.baselines.spr import Spr
from jplo._methods.baselines.sprsf import Sprsf
from jplo._methods.baselines.swf import Swf
from jplo._methods.baselines.thwf import Thwf
from jplo._methods.factored.method import Factored
from jplo._methods.lifted.method import Lifted
from jplo._methods.lifted.paper import Paper, PaperDetails, l1_trace, phaselift, phaseliftoff
from jplo._methods.message_passing.method import MessagePassing
from jplo._methods.optax_flow import OptaxFlow
from jplo._methods.protocol import Estimate, Method
from jplo._operators.base import Dense, Operator
from jplo._operators.coded_diffraction import CodedDiffraction
from jplo._operators.fourier import Fourier
from jplo._operators.function import Function
from jplo._operators.kronecker import Kronecker
from jplo._runs.api import find_boundary, sweep
from jplo._runs.store import load_run
from jplo._solve.align import align
from jplo._solve.history.record import History
from jplo._sweeps.boundary import Boundary
from jplo._sweeps.compare import compare
from jplo._sweeps.ensembles import RandomMasks
from jplo._sweeps.problems import Trial
from jplo._sweeps.result import SweepResult
from jplo._sweeps.trials import draw_trial

__version__ = VERSION
# Pickles of earlier releases name these modules.
_sys.modules.update(
    (f"jplo.{old}", _sys.modules[moved.__module__])
    for old, moved in {
        "_methods.projections.method": Projections,
        "_operators.dense": Dense,
        "_operators.product": Dense,
    }.items()
)

__all__ = [
    "Boundary",
    "CodedDiffraction",
    "Copram",
    "Crystal",
    "Dense",
    "Estimate",
    "Factored",
    "Fourier",
    "Function",
    "History",
    "Htp",
    "Hwf",
    "Kronecker",
    "Lifted",
    "MessagePassing",
    "Method",
    "Newton",
    "Operator",
    "OptaxFlow",
    "Paper",
    "PaperDetails",
    "Problem",
    "Projections",
    "RandomMasks",
    "Solution",
    "Sparta",
    "Spr",
    "Sprsf",
    "Status",
    "SweepResult",
    "Swf",
    "Thwf",
    "Trial",
    "align",
    "compare",
    "draw_trial",
    "estimate",
    "fidelity",
    "find_boundary",
    "find_centre",
    "history",
    "l1_trace",
    "load_run",
    "phaselift",
    "phaseliftoff",
    "plots",
    "relative_error",
    "solve",
    "solve_batch",
    "solve_crystal",
    "steps",
    "sweep",
    "theory",
]
