"""The model of the noise that a model's options stand for."""

from torch import Tensor

from botorch_crs.models.evidence import Evidence
from botorch_crs.models.noise.known_noise import Known
from botorch_crs.models.noise.noise import Noise
from botorch_crs.models.noise.paired_noise import Paired
from botorch_crs.models.noise.per_pair_noise import OneLevel, PerPair


def noise_for(
    evidence: Evidence,
    known: Tensor | None,
    *,
    per_pair: bool = True,
    positions: Tensor | None = None,
) -> Noise:
    """For evidence of this kind, and the `... x K x S` variances that the user gave, if any."""
    learned = PerPair(positions) if per_pair else OneLevel(positions)
    marginal = learned if known is None else Known(known, positions)
    return marginal if evidence.streams is None else Paired(marginal)
