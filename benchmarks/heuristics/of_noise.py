"""The heuristics of the noise's estimates, paired and not, and the problems that need them."""

import math
from functools import partial

import torch

from benchmarks.heuristics.heuristic import (
    NEXT_TO_NOTHING,
    Heuristic,
    gp,
    independent,
    need,
    paired,
    shared,
    unchanged,
    within,
)
from benchmarks.heuristics.noisy_problems import (
    Alike,
    Deliveries,
    Failures,
    FarApart,
    Glitches,
    Newsvendor,
    Payouts,
    Unrelated,
)


def _agreement_as_evidence(replicates):
    """Replicates that agree get squares of next to nothing, so that the fit counts them."""
    least = NEXT_TO_NOTHING * replicates.squares.amax((-2, -1), keepdim=True)
    return replicates._replace(squares=replicates.squares.maximum(least * (replicates.degrees > 0)))


_shrinkage = within("models.noise.shrinkage")
_moments = within("models.outcome_moments")
_agreement = within("models.noise.agreement")
_events = within("models.noise.rare_events")
_covariance = within("models.noise.covariance")
_correlation = within("models.noise.arm_correlation")

NOISE = (
    Heuristic(
        "agreement left out",
        "identical replicates pulling the estimated noise to 0",
        _shrinkage(_without_agreement=_agreement_as_evidence),
        "failures",
    ),
    Heuristic(
        "unseen value",
        "a pair looking quiet because its few replicates nearly agree by chance",
        _events(_UNSEEN_SHARE=0.0),
        "frequent failures",
    ),
    Heuristic(
        "agreement by chance",
        "a noise of 0 while no replicates have differed yet",
        _agreement(_REPLICATES_THAT_HALVE=NEXT_TO_NOTHING),
        "deliveries",
    ),
    Heuristic(
        "borrowed variance",
        "an arm that has not varied yet getting a scale unrelated to the outcomes' units",
        _moments(_borrowed_variance=lambda variance, *_: torch.ones_like(variance)),
        "deliveries",
    ),
    Heuristic(
        "unsampled arm widened",
        "too narrow a prior for an arm without data",
        _moments(_widened_if_unsampled=unchanged),
        "many arms, no initial design",
    ),
    Heuristic(
        "least signal",
        "a GP concluding from loud noise that the means do not differ",
        _moments(_at_least_its_error=lambda excess, pairs: excess.clamp_min(NEXT_TO_NOTHING)),
        "faint signal",
    ),
    Heuristic(
        "replicate's worth",
        "heavy tails being mistaken for differences between the pairs' noise",
        _events(_worth=torch.ones_like),
        "rare failures, with jitter",
    ),
    Heuristic(
        "chance kurtosis",
        "replicates being discounted for heavy tails that a few samples show by chance",
        _events(
            _worth=lambda kurtosis: 2 / (kurtosis.clamp_min(3) - 1), _NORMAL_PAIRS=NEXT_TO_NOTHING
        ),
        "failures",
    ),
    Heuristic(
        "jitter left out",
        "a faint noise between rare events hiding the outcomes' heavy tails",
        _events(_count_without_jitter=lambda moments: moments.samples),
        "payouts",
    ),
    Heuristic(
        "credited squares",
        "pairs that have met no rare event suggesting that the pairs' noise differs vastly",
        _events(credited_squares=lambda moments: moments.squares),
        "payouts",
    ),
    Heuristic(
        "unseen event",
        "a pair looking quiet because it has not met a rare event yet",
        _events(_FEWEST_EVENTFUL=math.inf),
        "rare disasters",
    ),
    Heuristic(
        "fewest eventful",
        "one or two outliers raising the noise of every pair",
        _events(_FEWEST_EVENTFUL=1),
        "glitches",
    ),
)

PAIRING = (
    Heuristic(
        "constant pairs apart",
        "a pair that never varies being moved by the other arms' luck",
        _covariance(_apart_where_constant=unchanged),
        "penalty",
    ),
    Heuristic(
        "leader as reference",
        "differences from the leading arm being measured through a third arm",
        _covariance(_best_of_the_full=lambda streams, fullest, *_: fullest),
        "paired newsvendor",
    ),
    Heuristic(
        "pooled slope",
        "overfitting how a difference moves with the reference to a context's few streams",
        _covariance(_PRIOR_STREAMS=NEXT_TO_NOTHING),
        "paired, alike",
    ),
    Heuristic(
        "own share",
        "errors in the correlations making a difference between two arms look free of noise",
        _covariance(_OWN_SHARE=NEXT_TO_NOTHING),
        "paired, many arms",
    ),
    Heuristic(
        "unseen stream",
        "differences that were constant so far giving a correlation of 1",
        _correlation(
            _unseen_share=lambda estimates: torch.full_like(estimates.rho, NEXT_TO_NOTHING)
        ),
        "paired, many arms",
    ),
)

HEURISTICS = NOISE + PAIRING

NEEDS = {
    # Normal noise, or nearly so.
    "glitches": need(Glitches, independent(0.3), 150, 900, 800),
    # Events, so that replicates often agree.
    "deliveries": need(Deliveries, independent(150.0), 100, 1500, 500),
    "failures": need(Failures, independent(3.0), 200, 2500, 500),
    "frequent failures": need(
        partial(Failures, 4, 6, chance=0.4, jitter=1.0), independent(10.0), 150, 1500, 500
    ),
    "rare failures, with jitter": need(
        partial(Failures, 3, 8, chance=0.04, jitter=1.0),
        independent(2.5, initial=25),
        800,
        3000,
        300,
    ),
    "payouts": need(Payouts, shared(0.02, initial=25), 1500, 1600, 150, 100),
    # What only the GPs use.
    "faint signal": need(partial(Unrelated, 3, 6, noise=(4.0, 4.0)), shared(1.0), 100, 600, 100),
    "many arms, no initial design": need(
        partial(FarApart, 12, 3, on_a_line=True), gp(0.5, initial=0), 12, 80, 100
    ),
    # Common random numbers.
    "paired, alike": need(partial(Alike, 5, 3, noise=(2.0, 4.0)), paired(0.4), 50, 400, 300),
    "paired, many arms": need(
        partial(Alike, 12, 1, (6.0, 6.0), 0.98), paired(0.5, initial=3), 36, 150, 1500, 4
    ),
    "paired newsvendor": need(Newsvendor, paired(4.0, initial=10), 200, 400, 300, 10),
}
