"""The library's heuristics by name, and a way to run without some of them.

A heuristic is a mechanism beyond the plain estimator: a floor, cap, credit, inflation, imagined
sample, fallback or special case. The library has no switches. Instead, each heuristic is a function
or a constant of its own, which `switched_off` replaces:

    with switched_off(["caution"]):
        table = replicate(...)

The patches hold in this process alone, so such runs must not use workers.
"""

import math
import pkgutil
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from types import ModuleType
from unittest import mock

import torch

_NEXT_TO_NOTHING = 1e-9  # Where 0 itself would divide by 0.


@dataclass(frozen=True)
class Heuristic:
    """One mechanism, and how to do without it.

    Attributes:
        name: Unique among all heuristics.
        guards_against: What is expected to go wrong without it.
        patches: What to put in place of each target, by its full dotted path.
        problem: The key in `needs.NEEDS` of a problem that is made to need it.
    """

    name: str
    guards_against: str
    patches: Mapping[str, object]
    problem: str


def unchanged(value: object, *_: object) -> object:
    """In place of a function that adjusts its first argument."""
    return value


def within(module: str) -> Callable[..., dict[str, object]]:
    """Makes the `patches` for a module of the library, from replacements given by keyword."""

    def patches(**replacements: object) -> dict[str, object]:
        return {f"botorch_crs.{module}.{name}": new for name, new in replacements.items()}

    return patches


def _agreement_as_evidence(replicates):
    """Replicates that agree get squares of next to nothing, so that the fit counts them."""
    least = _NEXT_TO_NOTHING * replicates.squares.amax((-2, -1), keepdim=True)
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
                level > 0, _NEXT_TO_NOTHING * fallback[..., None]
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
        _shrinkage(_at_least_its_error=lambda excess, pairs: excess.clamp_min(_NEXT_TO_NOTHING)),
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
        _events(_NORMAL_PAIRS=_NEXT_TO_NOTHING),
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
        _covariance(_PRIOR_STREAMS=_NEXT_TO_NOTHING),
        "paired, alike",
    ),
    Heuristic(
        "usual ratio",
        "a wild ratio of two arms' scales, from a few streams",
        _covariance(_RATIO_STREAMS=_NEXT_TO_NOTHING),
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
        _covariance(_OWN_SHARE=_NEXT_TO_NOTHING),
        "paired, many arms",
    ),
    Heuristic(
        "context's scale",
        "a context whose few streams agree dominating the pooled correlation",
        _correlation(_SCALE_STREAMS=_NEXT_TO_NOTHING),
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
            _unseen_share=lambda estimates: torch.full_like(estimates.rho, _NEXT_TO_NOTHING)
        ),
        "paired failures",
    ),
    Heuristic(
        "vague correlation",
        "the first few streams claiming a correlation near 1",
        _correlation(_VARIANCE_OF_AVERAGE=1 / _NEXT_TO_NOTHING),
        "paired failures",
    ),
    Heuristic(
        "least scatter",
        "all pairs of arms being taken as exactly alike in their correlation",
        _correlation(_LEAST_SCATTER=_NEXT_TO_NOTHING),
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


def _by_name(*heuristics: Heuristic) -> dict[str, Heuristic]:
    names = [heuristic.name for heuristic in heuristics]
    if repeated := {name for name in names if names.count(name) > 1}:
        raise ValueError(f"Several heuristics have the names {sorted(repeated)}.")
    return dict(zip(names, heuristics, strict=True))


HEURISTICS = _by_name(*NOISE, *PAIRING)


@contextmanager
def switched_off(names: str | Iterable[str]) -> Iterator[None]:
    """Run without the heuristics of these names. An unknown name or a missing target raises."""
    with ExitStack() as stack:
        for name in [names] if isinstance(names, str) else names:
            for target, replacement in HEURISTICS[name].patches.items():
                path, _, attribute = target.rpartition(".")
                for holder in _holders(pkgutil.resolve_name(path), attribute):
                    stack.enter_context(mock.patch.object(holder, attribute, replacement))
        yield


def _holders(owner: object, attribute: str) -> list[object]:
    """The module or class that owns a target, and the library's modules that have imported it."""
    original = getattr(owner, attribute)
    if attribute.startswith("_") or not isinstance(owner, ModuleType):
        return [owner]  # The library imports no private name.
    # A module that was first loaded under the patch would keep it for good.
    for module in pkgutil.walk_packages(sys.modules["botorch_crs"].__path__, "botorch_crs."):
        pkgutil.resolve_name(module.name)
    modules = [module for name, module in sys.modules.items() if name.startswith("botorch_crs")]
    return [module for module in modules if vars(module).get(attribute, mock.DEFAULT) is original]
