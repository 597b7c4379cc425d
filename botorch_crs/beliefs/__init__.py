"""The posterior on the grid, as plain tensors. It is all that a rule sees."""

from botorch_crs.beliefs.belief import Belief
from botorch_crs.beliefs.independent import IndependentBelief
from botorch_crs.beliefs.joint import JointBelief
from botorch_crs.beliefs.per_arm import PerArmBelief
from botorch_crs.beliefs.tabulated import TabulatedBelief

__all__ = ["Belief", "IndependentBelief", "JointBelief", "PerArmBelief", "TabulatedBelief"]
