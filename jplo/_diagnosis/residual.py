"""What a success leaves unexplained, if that is not noise."""

import numpy as np

from jplo._foundations.problem import ScaledProblem
from jplo._solve.fit.final_fit import Fitted

_SIGNIFICANT = 5.0
"""In standard deviations, of the correlation between neighbouring rows."""


def residual_in_words(problem: ScaledProblem, fitted: Fitted) -> str:
    """For concrete values. It is empty if the residual may be noise."""
    predicted = np.asarray(fitted.fit.predicted(problem))
    used = np.asarray(problem.used if fitted.inliers is None else fitted.inliers)
    residuals = ((np.asarray(problem.intensities) - predicted) / np.sqrt(abs(predicted) + 1))[used]
    products = residuals[1:] * residuals[:-1]
    if (share := float(fitted.structured)) > 0:
        finding = f"about {share:.1%} of it has a shape, or exceeds the stated noise"
    elif products.sum() > _SIGNIFICANT * np.linalg.norm(products):
        finding = "neighbouring rows share it, as under a drift"
    else:
        return ""
    return f"But the residual is not noise alone: {finding}. So the model is only approximate."
