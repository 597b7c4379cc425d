"""BoTorch models: data and hyperparameters in, a belief out."""

from botorch_crs.models.base import GridModel
from botorch_crs.models.independent_normal import IndependentNormal
from botorch_crs.models.per_arm_gp import PerArmGP
from botorch_crs.models.shared_gp import SharedGP

__all__ = ["GridModel", "IndependentNormal", "PerArmGP", "SharedGP"]
