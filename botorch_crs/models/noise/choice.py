"""The model of the noise that a model's options stand for."""

from torch import Tensor

from botorch_crs.models.arm_places import arm_places
from botorch_crs.models.evidence import Evidence
from botorch_crs.models.noise.known_noise import Known
from botorch_crs.models.noise.learned_noise import Learned
from botorch_crs.models.noise.noise import Noise
from botorch_crs.models.noise.paired_noise import Paired
from botorch_crs.space import Space


def noise_for(space: Space, evidence: Evidence, known: Tensor | None, learned: Learned) -> Noise:
    """For evidence of this kind: the `... x K x S` variances that the user gave, or `learned`."""
    unpaired = learned if known is None else Known(learned.positions, known)
    return unpaired if evidence.streams is None else Paired(unpaired, arm_places(space))
