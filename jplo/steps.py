"""The pure steps from which the methods are built, for building others."""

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
