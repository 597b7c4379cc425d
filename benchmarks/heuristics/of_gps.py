"""The heuristics of the GPs and of wild values, and the problems that need them."""

import math
from functools import partial

import torch

from benchmarks.heuristics.awkward_problems import (
    Faulty,
    Growing,
    IdleArms,
    Penalised,
    PoorArm,
    Rounded,
    Saturating,
    SmallUnits,
    Waves,
)
from benchmarks.heuristics.heuristic import (
    Heuristic,
    gp,
    independent,
    need,
    shared,
    unchanged,
    within,
)
from benchmarks.heuristics.noisy_problems import Failures
from botorch_crs import PerArmGP
from botorch_crs.models.gp.averaging import log_normal
from botorch_crs.models.gp.excess import excess_variance


def _nothing(*_):
    return None


def _excess_without_trend(noise, trend, offered):
    return excess_variance(noise, torch.ones_like(trend), offered)


_process = within("models.gp.gaussian_process")
_excess = within("models.gp.excess")
_per_pair = within("models.noise.per_pair_noise")
_per_pair_class = within("models.noise.per_pair_noise.PerPair")
_per_arm = within("models.gp.per_arm_prior")
_per_arm_class = within("models.gp.per_arm_prior.PerArmPrior")
_wild = within("models.wild")
_wild_class = within("models.wild.Wild")

GPS = (
    Heuristic(
        "agreement as expected",
        "replicates of few possible values taking a GP's noise toward 0",
        _per_pair(_unless_by_chance=unchanged),
        "zeros and ones",
    ),
    Heuristic(
        "excess variance",
        "a noisy pair's unusual mean being smoothed away",
        _excess(_EXCESS_SHARE=0.0),
        "saturating",
    ),
    Heuristic(
        "no excess for a trend",
        "that excess costing samples where the whole surface grows with its noise",
        _process(excess_variance=_excess_without_trend),
        "growing",
    ),
    Heuristic(
        "Akaike's widening",
        "hyperparameters flattering the samples that they were fitted to",
        _per_pair_class(widening=lambda *_: 1.0),
        "rough waves",
    ),
    Heuristic(
        "constant arms left out",
        "an arm that never varies making the others look quiet",
        _per_arm(_without_constant_arms=unchanged),
        "idle arms",
    ),
    Heuristic(
        "awaited arms",
        "keeping a fit that was made before an arm had data",
        _process(_SAMPLES_TO_SCALE_AN_ARM=0),
        "no initial design",
    ),
    Heuristic(
        "averaged nugget",
        "a likeliest roughness of 0 being taken as sure",
        _per_arm_class(_average_nugget=_nothing),
        "rough waves",
    ),
    Heuristic(
        "rough prior",
        "a few samples being smoothed where the means are plainly rough",
        _per_arm(_log_nugget_prior=partial(log_normal, centre=math.log(0.01), deviation=4.0)),
        "rough waves",
    ),
    Heuristic(
        "nugget as noise",
        "noise being taken for roughness until there are replicates",
        _per_arm_class(_take_nugget_for_noise=_nothing),
        "many contexts",
    ),
    Heuristic(
        "moderate strength",
        "a noise many times too large while there are no replicates",
        within("models.noise.noise_levels")(_preference=torch.zeros_like),
        "many contexts",
    ),
    Heuristic(
        "averaged variances",
        "a likeliest interaction of 0 being taken as sure",
        within("models.gp.averaging.VariancePosterior")(averaged=lambda self: self._fitted[..., 0]),
        "rough waves, shared",
    ),
    Heuristic(
        "far arm's scale",
        "a poor arm on a large scale setting the others' prior",
        within("models.gp.shared_prior")(
            _scales_of_far_arms=lambda centres, _: torch.ones_like(centres)
        ),
        "poor arm",
    ),
)

WILD_VALUES = (
    Heuristic(
        "wild pairs",
        "a penalty setting the scale of the whole model",
        _wild(_GAP=math.inf),
        "penalised region",
    ),
    Heuristic(
        "their neighbours",
        "selecting an unsampled pair inside a penalised region",
        _wild_class(with_neighbours=unchanged),
        "penalised region",
    ),
    Heuristic(
        "wild news",
        "a wild value spoiling the belief until the next fit",
        _wild_class(is_news=lambda *_: False),
        "faults",
    ),
    Heuristic(
        "wild noise",
        "a GP taking one faulty value for its pair's mean",
        _wild_class(own_noise=lambda _, evidence: torch.zeros_like(evidence.count)),
        "faults",
    ),
    Heuristic(
        "wild noise unshrunk",
        "the independent model doing so",
        within("models.independent_normal")(_trusting_wild_pairs=unchanged),
        "faults, independent",
    ),
    Heuristic(
        "futile pairs",
        "one faulty value drawing every sample",
        _wild_class(futile=_nothing),
        "faults, GP-C-OCBA",
    ),
    Heuristic(
        "events are not wild",
        "rare events being set apart, so that other pairs look safe",
        _wild(_FEWEST_EVENTFUL=math.inf),
        "rare disasters",
    ),
)

HEURISTICS = GPS + WILD_VALUES

_ROUGH = partial(Waves, roughness=1.0)
_FAULTS = partial(Faulty, 1 / 150, 1e4, arms=3, noise=0.7)
_SELDOM_FITTED = {"model": partial(PerArmGP, refit_every=40), "delta": 0.0005, "initial": 0}

NEEDS = {
    "saturating": need(partial(Saturating, noise=0.4), gp(0.5), 120, 400, 150),
    "growing": need(partial(Growing, noise=0.5), gp(10.0), 80, 400, 150),
    "rough waves": need(_ROUGH, gp(0.5), 50, 0, 1500),
    "rough waves, shared": need(_ROUGH, shared(0.5), 50, 0, 1000),
    "zeros and ones": need(Rounded, gp(0.25), 80, 400, 400),
    "idle arms": need(partial(IdleArms, 4, 32, noise=0.5), gp(0.3), 60, 0, 300),
    "no initial design": need(partial(SmallUnits, noise=0.7), _SELDOM_FITTED, 35, 0, 200),
    "many contexts": need(partial(Waves, 3, 32), gp(0.5), 60, 0, 500),
    "poor arm": need(partial(PoorArm, 4, 6, noise=0.7), shared(0.5), 60, 300, 80),
    "penalised region": need(partial(Penalised, 3, 18, noise=0.5), gp(0.5), 40, 150, 500),
    "faults": need(_FAULTS, gp(0.5), 120, 200, 60),
    "faults, independent": need(_FAULTS, independent(0.5), 150, 400, 100),
    "faults, GP-C-OCBA": need(
        partial(Faulty, 1 / 300, -1e6, arms=3, noise=1.5),
        gp(0.2, acquisition="gp-c-ocba"),
        200,
        0,
        800,
    ),
    "rare disasters": need(
        partial(Failures, 4, 12, chance=0.01, jitter=0.01),
        independent(0.3, initial=20),
        1500,
        0,
        200,
        8,
    ),
}
