"""The heuristics of the noise's estimates, paired and not, and the problems that need them."""

import math
from functools import partial

import torch

from benchmarks.families import PROBLEMS
from benchmarks.heuristics.heuristic import (
    NEXT_TO_NOTHING,
    Heuristic,
    gp,
    independent,
    need,
    paired,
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
    Unrelated,
)


def _agreement_as_evidence(replicates):
    """Replicates that agree get squares of next to nothing, so that the fit counts them."""
    least = NEXT_TO_NOTHING * replicates.squares.amax((-2, -1), keepdim=True)
    return replicates._replace(squares=replicates.squares.maximum(least * (replicates.degrees > 0)))


_shrinkage = within("models.noise.shrinkage")
_levels = within("models.noise.noise_levels")
_events = within("models.noise.rare_events")
_trend = within("models.noise.trend")
_covariance = within("models.noise.covariance")
_correlation = within("models.noise.arm_correlation")

NOISE = (
    Heuristic(
        "caution",
        "an estimated noise being treated as known",
        _shrinkage(_TAIL_ALLOWANCE=0.0),
        "uneven noise",
    ),
    Heuristic(
        "agreement left out",
        "replicates that all agree driving the noise's level to 0",
        _shrinkage(_without_agreement=_agreement_as_evidence)
        | _events(_diluted_by_waiting=unchanged),  # It would count them a second time.
        "failures",
    ),
    Heuristic(
        "unproven quiet",
        "a few replicates that nearly agree by chance",
        _shrinkage(_raised_until_proven_quiet=unchanged),
        "frequent failures",
    ),
    Heuristic(
        "quiet contexts believed",
        "the floor of unproven quiet costing samples in contexts of a small scale",
        _shrinkage(_capped_in_quiet_contexts=unchanged),
        "context scales",
    ),
    Heuristic(
        "fallback level",
        "a noise of 0 while no replicates have differed",
        _shrinkage(
            _or_fallback=lambda level, fallback: level.where(
                level > 0, NEXT_TO_NOTHING * fallback[..., None]
            )
        ),
        "deliveries",
    ),
    Heuristic(
        "borrowed variance",
        "an arm that has not varied getting a scale in other units than the outcomes'",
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
        "loud noise making a GP's prior expect no differences between the means",
        _shrinkage(_at_least_its_error=lambda excess, pairs: excess.clamp_min(NEXT_TO_NOTHING)),
        "faint signal",
    ),
    Heuristic(
        "nats against groups",
        "equal noise being split by arm or context, by chance",
        _levels(_NATS_AGAINST_GROUPS=0.0),
        "equal noise",
    ),
    Heuristic(
        "group pulled to common",
        "an arm or a context with few replicates being quiet by chance",
        _levels(_pulled_toward_common=unchanged),
        "two arms, context scales",
    ),
    Heuristic(
        "moderate strength",
        "flat evidence picking an extreme strength of shrinkage",
        _levels(_preference=torch.zeros_like),
        "uneven noise",
    ),
    Heuristic(
        "replicate's worth",
        "heavy tails being taken for differences between the pairs' noise",
        _events(_worth=torch.ones_like),
        "rare failures, with jitter",
    ),
    Heuristic(
        "chance kurtosis",
        "normal replicates being discounted for a kurtosis that is chance",
        _events(_worth=lambda kurtosis: 2 / (kurtosis.clamp_min(3) - 1)),
        "few pairs",
    ),
    Heuristic(
        "normal pairs",
        "the first few pairs setting the kurtosis",
        _events(_NORMAL_PAIRS=NEXT_TO_NOTHING),
        "few pairs",
    ),
    Heuristic(
        "jitter left out",
        "the jitter between events making the outcomes look normal",
        _events(_count_without_jitter=lambda moments, credit: moments.samples),
        "rare failures, with jitter",
    ),
    Heuristic(
        "credited squares",
        "pairs without an event teaching the prior that pairs differ vastly",
        _events(_credited_squares=lambda moments, credit: moments.squares),
        "rare failures, with jitter",
    ),
    Heuristic(
        "unseen event",
        "a quiet pair that has not met an event yet",
        _events(_holding_an_event=unchanged),
        "failures, with jitter",
    ),
    Heuristic(
        "fewest eventful",
        "a wild value or two raising the noise of every pair",
        _events(_are_common=lambda found: found > 0),
        "glitches",
    ),
    Heuristic(
        "waiting pairs",
        "the pairs that have met an event overstating the noise of all",
        _events(_diluted_by_waiting=unchanged),
        "failures",
    ),
    Heuristic(
        "trend's scatter",
        "a few well-sampled pairs setting the slope of the noise",
        _trend(_SCATTER=0.0),
        "ragged noise",
    ),
    Heuristic(
        "trend's reach",
        "an extrapolated noise explaining samples away",
        _trend(_FURTHEST=math.inf),
        "growing noise",
    ),
)

PAIRING = (
    Heuristic(
        "median floor",
        "a few streams that nearly agree making a whole context look quiet",
        _covariance(_raised_to_the_median=unchanged),
        "paired, moving as one",
    ),
    Heuristic(
        "leader as reference",
        "the deciding differences being measured through a third arm",
        _covariance(_best_of_the_full=lambda streams, fullest, *_: fullest),
        "paired, many arms",
    ),
    Heuristic(
        "pooled slope",
        "a few streams fitting a context's slope too well",
        _covariance(_PRIOR_STREAMS=NEXT_TO_NOTHING),
        "paired, alike",
    ),
    Heuristic(
        "usual ratio",
        "a wild ratio of two arms' scales, from a few streams",
        _covariance(_RATIO_STREAMS=NEXT_TO_NOTHING),
        "paired, alike",
    ),
    Heuristic(
        "slope's charge",
        "residuals that are too small, since the slope was fitted to them",
        _covariance(_charged_for_the_slope=unchanged),
        "paired, moving as one",
    ),
    Heuristic(
        "lone arms",
        "losing the noise of an arm that has hardly met the reference",
        _covariance(_lacks_company=lambda residuals: residuals.samples < 0),
        "paired, many contexts",
    ),
    Heuristic(
        "residual floor",
        "residuals that nearly agree by chance",
        _covariance(_raised_toward_usual=unchanged),
        "paired newsvendor",
    ),
    Heuristic(
        "residual floor's cap",
        "that floor weighing down the pairs that have met a rare event",
        _covariance(_capped_at_usual=unchanged),
        "paired rare failures",
    ),
    Heuristic(
        "own share",
        "a contrast of the residuals looking free of noise",
        _covariance(_OWN_SHARE=NEXT_TO_NOTHING),
        "paired, many arms",
    ),
    Heuristic(
        "context's scale",
        "a context whose few streams agree dominating the pooled correlation",
        _correlation(_SCALE_STREAMS=NEXT_TO_NOTHING),
        "paired, moving as one",
    ),
    Heuristic(
        "contexts stand in",
        "no correlation being learned while each context has one stream",
        _correlation(_MANY_CONTEXTS=math.inf),
        "paired, one stream each",
    ),
    Heuristic(
        "unseen stream",
        "differences that were constant so far giving a correlation of 1",
        _correlation(
            _unseen_share=lambda estimates: torch.full_like(estimates.rho, NEXT_TO_NOTHING)
        ),
        "paired failures",
    ),
    Heuristic(
        "vague correlation",
        "the first few streams claiming a correlation near 1",
        _correlation(_VARIANCE_OF_AVERAGE=1 / NEXT_TO_NOTHING),
        "paired failures",
    ),
    Heuristic(
        "least scatter",
        "all pairs of arms being taken as exactly alike in their correlation",
        _correlation(_LEAST_SCATTER=NEXT_TO_NOTHING),
        "paired, many arms",
    ),
    Heuristic(
        "doubted correlation",
        "an uncertain correlation understating the variance of a difference",
        _correlation(_discounted_by_doubt=unchanged),
        "paired, many arms",
    ),
    Heuristic(
        "reflected eigenvalues",
        "correlations that do not fit together claiming a difference without noise",
        _correlation(_reflected=unchanged),
        "paired, many arms",
    ),
)

HEURISTICS = NOISE + PAIRING

NEEDS = {
    # Normal noise, or nearly so.
    "equal noise": need(partial(Unrelated, 3, 4), independent(0.3), 40, 500, 1000),
    "uneven noise": need(partial(Unrelated, noise=(0.2, 3.0)), independent(0.4), 80, 900, 1000),
    "few pairs": need(partial(Unrelated, 2, 3, noise=(0.3, 5.0)), independent(0.4), 30, 600, 1000),
    "context scales": need(partial(Unrelated, growth=100.0), independent(2.0), 80, 900, 1000),
    "two arms, context scales": need(
        partial(Unrelated, 2, 12, growth=100.0), independent(2.0), 70, 500, 1000
    ),
    "glitches": need(Glitches, independent(0.3), 150, 900, 1000),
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
    # What only the GPs use.
    "faint signal": need(
        partial(Unrelated, 3, 6, noise=(4.0, 4.0)), {"model": "shared", "delta": 1.0}, 100, 600, 100
    ),
    "many arms, no initial design": need(
        partial(FarApart, 12, 3, on_a_line=True), gp(0.5, initial=0), 12, 80, 100
    ),
    "ragged noise": need(
        partial(Unrelated, 3, 10, noise=(0.1, 3.0), on_a_line=True), gp(0.7), 80, 300, 100
    ),
    "growing noise": need(
        partial(Unrelated, 3, 12, growth=1000.0, on_a_line=True), gp(30.0), 50, 200, 150
    ),
    # Common random numbers.
    "paired, alike": need(partial(Alike, 5, 3, noise=(2.0, 4.0)), paired(0.4), 50, 400, 300),
    "paired, many arms": need(partial(Alike, 10, 2, (6.0, 6.0), 0.98), paired(0.5), 60, 250, 200),
    "paired, moving as one": need(
        partial(Alike, 4, 10, (8.0, 8.0), 0.99), paired(0.5), 100, 350, 200
    ),
    "paired newsvendor": need(Newsvendor, paired(4.0), 60, 500, 300),
    "paired failures": need(partial(Failures, chance=0.3, jitter=20.0), paired(6.0), 60, 600, 250),
    "paired rare failures": need(
        partial(Failures, 3, 6, chance=0.08, jitter=20.0), paired(3.0, initial=15), 350, 700, 150
    ),
    # These two concern the first samples alone, and end long before any run could stop.
    "paired, many contexts": need(
        partial(Alike, 3, 40, noise=(3.0, 3.0), on_a_line=True),
        {"common_random_numbers": True, "delta": 0.5},
        100,
        150,
        30,
    ),
    "paired, one stream each": need(
        PROBLEMS["Inventory"],
        {"common_random_numbers": True, "delta": 0.0, "initial": 1},
        256,
        270,
        16,
    ),
}
