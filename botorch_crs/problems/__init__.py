"""Problems with known true means: the papers' experiments, and harder ones."""

from botorch_crs.problems.base import Problem
from botorch_crs.problems.categorical import (
    DSCOExample1,
    DSCOExample2,
    TTTSCKnownVariance,
    TTTSCUnknownVariance,
)
from botorch_crs.problems.functions import Branin, Cosine8, Griewank, Hartmann
from botorch_crs.problems.staffing import Staffing
from botorch_crs.problems.stress import Stress
from botorch_crs.problems.table import TableProblem

__all__ = [
    "Branin",
    "Cosine8",
    "DSCOExample1",
    "DSCOExample2",
    "Griewank",
    "Hartmann",
    "Problem",
    "Staffing",
    "Stress",
    "TTTSCKnownVariance",
    "TTTSCUnknownVariance",
    "TableProblem",
]
