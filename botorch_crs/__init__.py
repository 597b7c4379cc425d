"""Contextual ranking and selection for BoTorch: the best arm for each context, from few samples."""

from botorch_crs import baselines, benchmark, plot, problems
from botorch_crs.acquisition import (
    COCBA,
    DSCO,
    GPCOCBA,
    IKG,
    LEVI,
    TTTSC,
    DoubtReduction,
    EqualAllocation,
    KGStar,
    Rule,
    optimal_allocation,
)
from botorch_crs.models import (
    BetaBernoulli,
    CensoredWeibull,
    GridModel,
    IndependentNormal,
    LikelihoodModel,
    NormalGamma,
    PairData,
    PerArmGP,
    SharedGP,
)
from botorch_crs.space import Space
from botorch_crs.study import Result, Study, Trial

__all__ = [
    "COCBA",
    "DSCO",
    "GPCOCBA",
    "IKG",
    "LEVI",
    "TTTSC",
    "BetaBernoulli",
    "CensoredWeibull",
    "DoubtReduction",
    "EqualAllocation",
    "GridModel",
    "IndependentNormal",
    "KGStar",
    "LikelihoodModel",
    "NormalGamma",
    "PairData",
    "PerArmGP",
    "Result",
    "Rule",
    "SharedGP",
    "Space",
    "Study",
    "Trial",
    "baselines",
    "benchmark",
    "optimal_allocation",
    "plot",
    "problems",
]
