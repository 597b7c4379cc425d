"""Ask and tell, stopping, storage and workers."""

from botorch_crs.results import Result
from botorch_crs.study.study import Study
from botorch_crs.study.trials import Trial

__all__ = ["Result", "Study", "Trial"]
