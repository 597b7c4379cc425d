"""What a study or a rule answers: the selection, its confidence, its policy, and their checks."""

from botorch_crs.results.result import Result

__all__ = ["Result"]
