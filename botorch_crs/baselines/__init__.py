"""Procedures without a model: those that sample until a guarantee holds, and successive halving."""

from botorch_crs.baselines.designs import factorial_design, latin_hypercube_design
from botorch_crs.baselines.fixed_design import FDHet, FDHom
from botorch_crs.baselines.halving import SuccessiveHalving
from botorch_crs.baselines.iz import IZ
from botorch_crs.baselines.kn import KN
from botorch_crs.baselines.rscc import RSCC
from botorch_crs.baselines.sampling import SamplingError

__all__ = [
    "IZ",
    "KN",
    "RSCC",
    "FDHet",
    "FDHom",
    "SamplingError",
    "SuccessiveHalving",
    "factorial_design",
    "latin_hypercube_design",
]
