"""Frequentist procedures, which choose their own sample sizes to meet a guarantee."""

from botorch_crs.baselines.designs import factorial_design, latin_hypercube_design
from botorch_crs.baselines.fixed_design import FDHet, FDHom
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
    "factorial_design",
    "latin_hypercube_design",
]
