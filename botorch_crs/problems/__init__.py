"""Problems with known true means: the papers' experiments, and harder ones."""

from botorch_crs.problems.categorical import (
    DSCOExample1,
    DSCOExample2,
    TTTSCKnownVariance,
    TTTSCUnknownVariance,
)
from botorch_crs.problems.dosing import Dosing
from botorch_crs.problems.functions import Branin, Cosine8, Griewank, Hartmann
from botorch_crs.problems.inventory import Inventory
from botorch_crs.problems.linear import Linear
from botorch_crs.problems.problem import Problem
from botorch_crs.problems.restocking import Restocking
from botorch_crs.problems.staffing import Staffing
from botorch_crs.problems.stress import Stress
from botorch_crs.problems.table import TableProblem
from botorch_crs.problems.weibull import TTTSCWeibull

__all__ = [
    "Branin",
    "Cosine8",
    "DSCOExample1",
    "DSCOExample2",
    "Dosing",
    "Griewank",
    "Hartmann",
    "Inventory",
    "Linear",
    "Problem",
    "Restocking",
    "Staffing",
    "Stress",
    "TTTSCKnownVariance",
    "TTTSCUnknownVariance",
    "TTTSCWeibull",
    "TableProblem",
]
