"""When a model is fitted again, and when its belief is built anew from the evidence."""

import math
from dataclasses import dataclass

from botorch_crs.models.evidence import Evidence

_GROWTH_BETWEEN_FITS = 1.25
_SAMPLES_BETWEEN_BUILDS = 250
_MOST_PACING_OUTSIDE = 1000
_SETTLED_PER_PAIR = 250  # From this many samples per pair, estimates wait for the data to double.


@dataclass
class Schedule:
    """Counts of samples at which something is due.

    Attributes:
        next_fit, next_build: Those at which a fit is, and a new belief.
        built_at: The count of observations from which the belief was built.
    """

    next_fit: int = 0
    next_build: int = 0
    built_at: int = 0

    def note_fit(self, evidence: Evidence, refit_every: int | None) -> None:
        """The next fit comes after `refit_every` samples, or when the data have grown enough."""
        if refit_every is None:
            paced = _paced_total(evidence)
            growth = 2 if _is_settled(evidence) else _GROWTH_BETWEEN_FITS
            refit_every = max(1, math.ceil(paced * growth) - paced)
        self.next_fit = evidence.statistics.total + refit_every

    def note_build(self, evidence: Evidence) -> None:
        """A new belief clears rounding drift, and refreshes the noise of each pair."""
        paced = _paced_total(evidence)
        share = paced if _is_settled(evidence) else paced // 8
        samples = max(_SAMPLES_BETWEEN_BUILDS, _pairs(evidence), share)
        self.next_build = min(self.next_fit, evidence.statistics.total + samples)
        self.built_at = evidence.statistics.version

    def hurry(self) -> None:
        """Make a fit due at once."""
        self.next_fit = 0
        self.next_build = 0


def _paced_total(evidence: Evidence) -> int:
    """The samples by which fits are paced. A long history must not hold them up."""
    return evidence.samples_inside + min(evidence.samples_outside, _MOST_PACING_OUTSIDE)


def _is_settled(evidence: Evidence) -> bool:
    return evidence.samples_inside >= _SETTLED_PER_PAIR * _pairs(evidence)


def _pairs(evidence: Evidence) -> int:
    return evidence.count.shape[-2] * evidence.contexts
