"""Comparing rules over thousands of macro-replications."""

from botorch_crs.benchmark.batch import replicate

__all__ = ["replicate"]
