"""Sparse phase retrieval in JAX: recover a sparse x from b = |A x|²."""

from jplo._cli.terminal import take_over_interrupts as _take_over_interrupts

# Only in the `jplo` command, whose first second goes into the imports below.
_take_over_interrupts()

from jplo import plots, steps, theory
from jplo._foundations.metrics import fidelity, relative_error
from jplo._foundations.problem import Problem
from jplo._foundations.solution import Solution, Status
from jplo._foundations.version import VERSION
from jplo._methods.baselines import Sparta, Sprsf, Swf, Thwf
from jplo._methods.factored.method import Factored
from jplo._methods.lifted.method import Lifted
from jplo._methods.lifted.paper import Paper, PaperDetails, l1_trace, phaselift, phaseliftoff
from jplo._methods.message_passing.method import MessagePassing
from jplo._methods.optax_flow import OptaxFlow
from jplo._methods.projections.method import Projections
from jplo._methods.protocol import Estimate, Method
from jplo._operators.align import align
from jplo._operators.base import Operator
from jplo._operators.coded_diffraction import CodedDiffraction
from jplo._operators.dense import Dense
from jplo._operators.fourier import Fourier
from jplo._operators.function import Function
from jplo._operators.kronecker import Kronecker
from jplo._runs.api import find_boundary, sweep
from jplo._runs.store import load_run
from jplo._solve.api import solve
from jplo._solve.batching.solve_batch import solve_batch
from jplo._sweeps.boundary import Boundary
from jplo._sweeps.ensembles import RandomMasks
from jplo._sweeps.result import SweepResult
from jplo._sweeps.trials import Trial, draw_trial

__version__ = VERSION

__all__ = [
    "Boundary",
    "CodedDiffraction",
    "Dense",
    "Estimate",
    "Factored",
    "Fourier",
    "Function",
    "Kronecker",
    "Lifted",
    "MessagePassing",
    "Method",
    "Operator",
    "OptaxFlow",
    "Paper",
    "PaperDetails",
    "Problem",
    "Projections",
    "RandomMasks",
    "Solution",
    "Sparta",
    "Sprsf",
    "Status",
    "SweepResult",
    "Swf",
    "Thwf",
    "Trial",
    "align",
    "draw_trial",
    "fidelity",
    "find_boundary",
    "l1_trace",
    "load_run",
    "phaselift",
    "phaseliftoff",
    "plots",
    "relative_error",
    "solve",
    "solve_batch",
    "steps",
    "sweep",
    "theory",
]
