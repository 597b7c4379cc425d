"""What the plain moments of the data suggest, before any fit. The priors are centred on it."""

from typing import NamedTuple

from torch import Tensor

from botorch_crs.models.evidence import Evidence
from botorch_crs.models.gp.prior import Guesses
from botorch_crs.models.noise.noise import NoiseEstimate, NoiseFit
from botorch_crs.models.outcome_moments import arm_moments, signal_share

_NOISE_SHARE = 0.1  # Of the outcomes' variance, until replicates say more.


class Outcomes(NamedTuple):
    """The outcomes of B GPs, in the user's sign.

    Attributes:
        arm_centres, arm_variances: Those of each of a GP's arms, `B x A`.
        centre, variance: Those of all its arms together, `B`.
    """

    arm_centres: Tensor
    arm_variances: Tensor
    centre: Tensor
    variance: Tensor


def outcome_level(evidence: Evidence, arms_per_gp: int) -> Outcomes:
    """Where the outcomes lie, with every observed pair weighing the same."""
    centres, variances = arm_moments(evidence.statistics)
    centres = centres.reshape(-1, arms_per_gp)
    variances = variances.reshape(-1, arms_per_gp)
    variance = variances.mean(-1) + centres.var(-1, correction=0)
    return Outcomes(centres, variances, centres.mean(-1), variance)


def noise_fallback(evidence: Evidence, outcomes: Outcomes) -> Tensor:
    """Each arm's noise for want of replicates, `... x K`."""
    typical = outcomes.arm_variances.median(-1).values
    of_each_arm = typical.repeat_interleave(outcomes.arm_variances.shape[-1])
    return _NOISE_SHARE * of_each_arm.view(evidence.count.shape[:-1])


def first_guess(
    evidence: Evidence, outcomes: Outcomes, noise_fit: NoiseFit, noise: NoiseEstimate
) -> Guesses:
    """The moments from which a `Prior` guesses its parameters."""
    count = evidence.count
    gps, arms = outcomes.arm_centres.shape

    def of_each_gp(by_study: Tensor) -> Tensor:
        flat = by_study.reshape(count.shape[:-2].numel(), by_study.shape[-1])
        return flat.repeat_interleave(count.shape[-2] // arms, 0)

    signal = signal_share(evidence.statistics, noise.profile.expected.view_as(count))
    return Guesses(
        centres=outcomes.arm_centres,
        variances=outcomes.arm_variances,
        log_noise=noise.profile.guess,
        slopes=of_each_gp(noise_fit.slope / 2),
        sampled=count.sign().view(gps, arms, -1).sum(1),
        signal=of_each_gp(signal[..., None])[:, 0],
        noise_between_arms=noise.expected.between_arms,
    )
