"""Contextual ranking and selection for BoTorch: the best arm for each context, from few samples."""

import importlib
from typing import TYPE_CHECKING, Any

from botorch_crs.acquisition import Rule, optimal_allocation, optimal_rate
from botorch_crs.beliefs import Belief
from botorch_crs.goals import Goal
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

if TYPE_CHECKING:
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
    )

__all__ = [
    "COCBA",
    "DSCO",
    "GPCOCBA",
    "IKG",
    "LEVI",
    "TTTSC",
    "Belief",
    "BetaBernoulli",
    "CensoredWeibull",
    "DoubtReduction",
    "EqualAllocation",
    "Goal",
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
    "optimal_rate",
    "plot",
    "problems",
]


def __getattr__(name: str) -> Any:
    """What is slow to import, and no study needs, loads on first use."""
    if name in ("baselines", "benchmark", "plot", "problems"):
        return importlib.import_module(f"{__name__}.{name}")
    if name in __all__:
        return getattr(importlib.import_module(f"{__name__}.acquisition"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
