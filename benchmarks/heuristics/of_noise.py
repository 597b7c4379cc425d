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
    Weather,
    Windfalls,
)


def _agreement_as_evidence(replicates):
    """Replicates that agree get squares of next to nothing, so that the fit counts them."""
    least = NEXT_TO_NOTHING * replicates.squares.amax((-2, -1), keepdim=True)
    return replicates._replace(squares=replicates.squares.maximum(least * (replicates.degrees > 0)))


_shrinkage = within("models.noise.shrinkage")
_events = within("models.noise.rare_events")
_covariance = within("models.noise.covariance")
_correlation = within("models.noise.arm_correlation")

NOISE = (
    Heuristic(
        "caution",
        "an estimated noise being treated as exact",
        _shrinkage(_TAIL_ALLOWANCE=0.0),
        "uneven noise",
    ),
    Heuristic(
        "agreement left out",
        "identical replicates pulling the estimated noise to 0",
        _shrinkage(_without_agreement=_agreement_as_evidence),
        "failures",
    ),
    Heuristic(
        "unproven quiet",
        "a pair looking quiet because its few replicates nearly agree by chance",
        _shrinkage(_raised_until_proven_quiet=unchanged),
        "frequent failures",
    ),
    Heuristic(
        "quiet contexts believed",
        "the floor of *unproven quiet* overstating the noise of a context on a small scale",
        _shrinkage(_capped_in_quiet_contexts=unchanged),
        "context scales",
    ),
    Heuristic(
        "fallback level",
        "a noise of 0 while no replicates have differed yet",
        _shrinkage(
            _or_fallback=lambda level, fallback: level.where(
                level > 0, NEXT_TO_NOTHING * fallback[..., None]
            )
        ),
        "deliveries",
    ),
    Heuristic(
        "borrowed variance",
        "an arm that has not varied yet getting a scale unrelated to the outcomes' units",
        _shrinkage(_borrowed_variance=lambda variance, *_: torch.ones_like(variance)),
        "deliveries",
    ),
    Heuristic(
        "unsampled arm widened",
        "too narrow a prior for an arm without data",
        _shrinkage(_widened_if_unsampled=unchanged),
        "many arms, no initial design",
    ),
    Heuristic(
        "least signal",
        "a GP concluding from loud noise that the means do not differ",
        _shrinkage(_at_least_its_error=lambda excess, pairs: excess.clamp_min(NEXT_TO_NOTHING)),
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
        _events(_count_without_jitter=lambda moments, credit: moments.samples),
        "payouts",
    ),
    Heuristic(
        "credited squares",
        "pairs that have met no rare event suggesting that the pairs' noise differs vastly",
        _events(_credited_squares=lambda moments, credit: moments.squares),
        "rare failures, with jitter",
    ),
    Heuristic(
        "unseen event",
        "a pair looking quiet because it has not met a rare event yet",
        _events(_holding_an_event=unchanged),
        "failures, with jitter",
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
        "median floor",
        "a whole context looking quiet because its few streams nearly agree",
        _covariance(_raised_to_the_median=unchanged),
        "paired failures",
    ),
    Heuristic(
        "leader as reference",
        "differences from the leading arm being measured through a third arm",
        _covariance(_best_of_the_full=lambda streams, fullest, *_: fullest),
        "paired newsvendor",
    ),
    Heuristic(
        "pooled slope",
        "overfitting one arm's regression on another to a context's few streams",
        _covariance(_PRIOR_STREAMS=NEXT_TO_NOTHING),
        "paired, alike",
    ),
    Heuristic(
        "usual ratio",
        "a few streams giving a wild ratio between two arms' scales of noise",
        _covariance(_RATIO_STREAMS=NEXT_TO_NOTHING),
        "paired, alike",
    ),
    Heuristic(
        "slope's charge",
        "that regression's residuals understating the noise, as it was fitted to them",
        _covariance(_charged_for_the_slope=unchanged),
        "paired windfalls",
    ),
    Heuristic(
        "residual floor",
        "a difference between arms looking exact because a few streams nearly agree",
        _covariance(_raised_toward_usual=unchanged),
        "paired windfalls",
    ),
    Heuristic(
        "residual floor's cap",
        "the *residual floor* giving too little weight to the pairs that have met a rare event",
        _covariance(_capped_at_usual=unchanged),
        "paired payouts",
    ),
    Heuristic(
        "own share",
        "errors in the correlations making a difference between two arms look free of noise",
        _covariance(_OWN_SHARE=NEXT_TO_NOTHING),
        "paired, many arms",
    ),
    Heuristic(
        "context's scale",
        "a context whose few streams nearly agree dominating the arms' correlation",
        _correlation(_SCALE_STREAMS=NEXT_TO_NOTHING),
        "paired windfalls",
    ),
    Heuristic(
        "contexts stand in",
        "pairing going unused in a history that has one stream per context",
        _correlation(_MANY_CONTEXTS=math.inf),
        "paired, one stream each",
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
    "uneven noise": need(partial(Unrelated, noise=(0.2, 3.0)), independent(0.4), 80, 900, 1000),
    "context scales": need(partial(Unrelated, growth=100.0), independent(2.0), 80, 900, 800),
    "glitches": need(Glitches, independent(0.3), 150, 900, 800),
    # Events, so that replicates often agree.
    "deliveries": need(Deliveries, independent(150.0), 100, 1500, 500),
    "failures": need(Failures, independent(3.0), 200, 2500, 500),
    "failures, with jitter": need(
        partial(Failures, jitter=1.0), independent(3.0, initial=20), 400, 2500, 500
    ),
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
    "paired failures": need(
        partial(Failures, chance=0.3, jitter=20.0), paired(6.0), 60, 600, 700, 4
    ),
    "paired windfalls": need(Windfalls, paired(0.2, initial=3), 60, 200, 1000, 10),
    "paired payouts": need(
        Payouts, shared(0.02, initial=25, common_random_numbers=True), 1500, 1600, 100, 100
    ),
    # This concerns the first samples alone.
    "paired, one stream each": need(
        Weather, {"common_random_numbers": True, "delta": 0.1, "initial": 1}, 96, 150, 30
    ),
}
