"""Comparing rules over thousands of macro-replications."""

from botorch_crs.benchmark.batch import replicate
from botorch_crs.benchmark.methods import compare

__all__ = ["compare", "replicate"]
