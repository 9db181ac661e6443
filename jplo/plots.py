"""Plots of sweeps, histories and solutions. Each draws on Matplotlib axes, and returns them.

They need the extra `plot`. Colours are safe for the colour-blind. Markers and dashes differ too.
"""

from jplo._plots.convergence import convergence
from jplo._plots.curves import accuracy_curves, metric_curves, success_curves, time_curves
from jplo._plots.signal import signal
from jplo._plots.transitions import boundary_curves, heat_map

__all__ = [
    "accuracy_curves",
    "boundary_curves",
    "convergence",
    "heat_map",
    "metric_curves",
    "signal",
    "success_curves",
    "time_curves",
]
