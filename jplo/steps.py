"""The pure steps of Xia and Xu's Sparse PhaseLiftOff, for building other methods.

With X = x x* and 𝒜(X) = diag(A X A*), they minimise ½‖𝒜(X) − b‖² + λ(tr X − ‖X‖_F) + μ‖X‖₁ over
X ⪰ 0. Their Algorithm 1 is `dca_step`, which linearises ‖X‖_F. Their Algorithm 2 is `admm_step`,
with the penalty δ.
"""

from jplo._foundations.proximal import hard_threshold, leading_factor, project_psd, soft_threshold
from jplo._methods.lifted.lifted_map import LiftedMap, lift, lift_adjoint, solve_data_fit
from jplo._methods.lifted.steps import AdmmState, admm_step, dca_step, linearise, objective

__all__ = [
    "AdmmState",
    "LiftedMap",
    "admm_step",
    "dca_step",
    "hard_threshold",
    "leading_factor",
    "lift",
    "lift_adjoint",
    "linearise",
    "objective",
    "project_psd",
    "soft_threshold",
    "solve_data_fit",
]
