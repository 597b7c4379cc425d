"""Sampling rules: one per file, each a short function of a belief.

To ship a new one, list it here, in `constructors.py`, in the package's `__init__.py` and in
`study/registry.py`.
"""

import importlib
from typing import TYPE_CHECKING, Any

from botorch_crs.acquisition.allocation import optimal_allocation, optimal_rate
from botorch_crs.acquisition.rule import Rule

if TYPE_CHECKING:
    from botorch_crs.acquisition.c_ocba import COCBA
    from botorch_crs.acquisition.doubt_reduction import DoubtReduction
    from botorch_crs.acquisition.dsco import DSCO
    from botorch_crs.acquisition.equal import EqualAllocation
    from botorch_crs.acquisition.gp_c_ocba import GPCOCBA
    from botorch_crs.acquisition.ikg import IKG
    from botorch_crs.acquisition.kg_star import KGStar
    from botorch_crs.acquisition.levi import LEVI
    from botorch_crs.acquisition.ttts_c import TTTSC

__all__ = [
    "COCBA",
    "DSCO",
    "GPCOCBA",
    "IKG",
    "LEVI",
    "TTTSC",
    "DoubtReduction",
    "EqualAllocation",
    "KGStar",
    "Rule",
    "optimal_allocation",
    "optimal_rate",
]


def __getattr__(name: str) -> Any:
    """A rule is registered with BoTorch when it is first asked for."""
    if name in __all__:
        return getattr(importlib.import_module(f"{__name__}.constructors"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
