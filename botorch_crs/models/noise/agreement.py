"""What it means if no replicates of a study have differed yet.

Where the outcomes take few values, as 0/1 outcomes do, replicates agree by chance, and each makes
an event only a little less likely. Where nearly every pair has a value of its own, they do not, and
a few that agree show a deterministic simulator.
"""

import torch
from torch import Tensor

from botorch_crs.models.evidence import Evidence
from botorch_crs.observations.statistics import Statistics

_TELLING_ARMS = 3  # One arm may be constant while the others are not.
_TELLING_SAMPLES = 40  # Among fewer, a frequent event may well not have happened.
_REPLICATES_THAT_HALVE = 10.0
_NO_NOISE = 1e-12


def replicates_of(count: Tensor) -> Tensor:
    """The samples beyond each pair's first, in each study of `... x K x C` counts."""
    return (count - count.sign()).sum((-2, -1))


def has_varied(statistics: Statistics) -> Tensor:
    """Whether any replicates of each study differ."""
    return statistics.squares.amax((-2, -1)) > 0


def lacks_replicates(statistics: Statistics) -> Tensor:
    """The arms that have none, `... x K`."""
    return statistics.count.amax(-1) < 2


def are_of_too_few_arms(statistics: Statistics) -> Tensor:
    """Whether each study has enough replicates to tell that it has no noise, but for their arms."""
    wanted = statistics.count.any(-1).sum(-1).clamp_max(_TELLING_ARMS)
    are_enough = replicates_of(statistics.count) >= _TELLING_ARMS
    return are_enough & ((~lacks_replicates(statistics)).sum(-1) < wanted)


def seems_deterministic(evidence: Evidence) -> Tensor:
    """Whether each study has replicates of several arms, all agree, and most of its pairs have
    different values. A pool's next item is no replicate."""
    statistics = evidence.statistics
    are_enough = replicates_of(statistics.count) >= _TELLING_ARMS
    are_telling = are_enough & ~are_of_too_few_arms(statistics) & _are_distinct(statistics)
    may_tell = statistics.total >= _TELLING_SAMPLES and evidence.pool_sizes is None
    return are_telling & ~has_varied(statistics) & may_tell


def unseen_share(evidence: Evidence) -> Tensor:
    """How much of a first guess of the noise is left, if no replicates differ; of each study."""
    replicates = replicates_of(evidence.count)
    by_succession = 1 / (1 + replicates / _REPLICATES_THAT_HALVE)
    share = (1 + replicates).pow(-2).where(_are_distinct(evidence.statistics), by_succession)
    return share.masked_fill(seems_deterministic(evidence), _NO_NOISE)


def _are_distinct(statistics: Statistics) -> Tensor:
    seen = statistics.count > 0
    ordered = statistics.mean.where(seen, torch.nan).flatten(-2).sort().values
    values = 1 + (ordered.diff() > 0).sum(-1)
    return (2 * values > seen.sum((-2, -1))) & (values >= _TELLING_ARMS)
