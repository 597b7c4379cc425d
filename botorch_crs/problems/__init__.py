"""Problems with known true means: the papers' experiments, and harder ones."""

from botorch_crs.problems.base import Problem

__all__ = ["Problem"]
