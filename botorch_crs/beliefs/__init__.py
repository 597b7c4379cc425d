"""The posterior on the grid, as plain tensors. It is all that a rule sees."""

from botorch_crs.beliefs.belief import Belief
from botorch_crs.beliefs.hierarchical import HierarchicalBelief
from botorch_crs.beliefs.independent import IndependentBelief
from botorch_crs.beliefs.joint import JointBelief
from botorch_crs.beliefs.paired import PairedHierarchicalBelief, PairedJointBelief
from botorch_crs.beliefs.per_arm import PerArmBelief
from botorch_crs.beliefs.pooled import PooledHierarchicalBelief, PooledJointBelief
from botorch_crs.beliefs.tabulated import TabulatedBelief

NORMAL_BELIEFS = (
    IndependentBelief,
    PerArmBelief,
    JointBelief,
    HierarchicalBelief,
    PairedJointBelief,
    PairedHierarchicalBelief,
    PooledJointBelief,
    PooledHierarchicalBelief,
)

__all__ = [
    "NORMAL_BELIEFS",
    "Belief",
    "IndependentBelief",
    "JointBelief",
    "PerArmBelief",
    "TabulatedBelief",
]
