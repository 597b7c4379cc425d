"""Contextual ranking and selection for BoTorch: the best arm for each context, from few samples."""

from botorch_crs import baselines, benchmark, plot, problems
from botorch_crs.acquisition import (
    COCBA,
    DSCO,
    GPCOCBA,
    IKG,
    LEVI,
    TTTSC,
    EqualAllocation,
    KGStar,
    Rule,
)
from botorch_crs.models import GridModel, IndependentNormal, PerArmGP, SharedGP
from botorch_crs.space import Space
from botorch_crs.study import Result, Study, Trial

__all__ = [
    "COCBA",
    "DSCO",
    "GPCOCBA",
    "IKG",
    "LEVI",
    "TTTSC",
    "EqualAllocation",
    "GridModel",
    "IndependentNormal",
    "KGStar",
    "PerArmGP",
    "Result",
    "Rule",
    "SharedGP",
    "Space",
    "Study",
    "Trial",
    "baselines",
    "benchmark",
    "plot",
    "problems",
]
