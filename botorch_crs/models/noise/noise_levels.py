"""Choosing the strength of the noise's prior, and which pairs share a level, by their evidence.

The strengths of a fixed list are tried at once, along a leading axis of length S.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from botorch_crs._utils.batching import in_chunks

Axes = tuple[int, ...]

_ALL_PAIRS = (-2, -1)
_GROUPINGS = ((-1,), (-2,))  # Instead of one level for all pairs: one per arm, or per context.
_STRENGTHS = (0.5, 1.0, 2.0, 4.0, 8.0, 20.0, 100.0)
_MODERATE_STRENGTH = 8.0
_ITERATIONS = 3
# A group's log level has Student's prior around the common one, with this scale and these degrees.
_GROUP_SCALE = 2.0
_GROUP_DEGREES = 4.0


class Replicates(NamedTuple):
    """Each pair's degrees of freedom, and its sum of squared deviations; both `B x K x C`."""

    degrees: Tensor
    squares: Tensor


class _Candidate(NamedTuple):
    """A grouping's levels (`S x B x K x C`, or 1 along a group) and its log evidence (`S x B`)."""

    level: Tensor
    evidence: Tensor


def likeliest_prior(replicates: Replicates) -> tuple[Tensor, ...]:
    """The strength (`B x 1 x 1`) and the level (`B x K x C`), which is 0 if no pair has squares."""
    numbers = 4 * len(_STRENGTHS) * replicates.degrees.shape[-2:].numel()
    return in_chunks(_choose, *replicates, numbers_each=numbers)


def _choose(degrees: Tensor, squares: Tensor) -> tuple[Tensor, Tensor]:
    strengths = degrees.new_tensor(_STRENGTHS).view(-1, 1, 1, 1)
    likelihood = _Likelihood(strengths, degrees, squares)
    common = likelihood.maximised(_ALL_PAIRS)
    candidates = [common, *(_grouped(likelihood, axes, common.level) for axes in _GROUPINGS)]

    evidence = torch.stack([candidate.evidence for candidate in candidates])
    best = (evidence + _preference(strengths.view(-1, 1))).flatten(0, 1).argmax(0)
    best_grouping = best // len(_STRENGTHS)
    best_strength = best % len(_STRENGTHS)
    studies = torch.arange(len(degrees), device=degrees.device)
    levels = [each.level[best_strength, studies].expand_as(degrees) for each in candidates]
    level = torch.stack(levels)[best_grouping, studies]
    return strengths[best_strength, 0], level * likelihood.varied.amax(_ALL_PAIRS, keepdim=True)


class _Likelihood:
    """Of the squares of the pairs that have any, with their variances integrated out."""

    def __init__(self, strengths: Tensor, degrees: Tensor, squares: Tensor) -> None:
        self.strengths = strengths
        self.degrees = degrees
        self.varied = (squares > 0).to(degrees)
        self.squares = squares.where(squares > 0, 1.0)
        variance = self.squares / degrees.where(degrees > 0, 1.0)
        self.log_variance = variance.log() * self.varied
        self.shape = (strengths + degrees) / 2  # Of the gamma posterior of a pair's precision.
        self.normaliser = (self.shape.lgamma() - (strengths / 2).lgamma()).sum(_ALL_PAIRS)
        # Fisher's, about the log level.
        self.information = (strengths * degrees / (strengths + degrees + 2)) / 2

    def maximised(self, axes: Axes) -> _Candidate:
        """With one level along `axes`, by a fixed-point iteration from the geometric mean."""
        members = self.varied.sum(axes, keepdim=True)
        level = (self.log_variance.sum(axes, keepdim=True) / members.clamp_min(1)).exp()
        for _ in range(_ITERATIONS):
            own_share = self.squares / (self.strengths * level + self.squares)
            up = (own_share * self.varied).sum(axes, keepdim=True) * self.strengths
            down = ((1 - own_share) * self.degrees).sum(axes, keepdim=True)
            level = level * ((up + 1e-12) / (down + 1e-12))
        prior_squares = self.strengths * level
        misfit = self.shape * (self.squares / prior_squares).log1p()
        misfit = misfit + self.degrees / 2 * prior_squares.log()
        return _Candidate(level, self.normaliser - (misfit * self.varied).sum(_ALL_PAIRS))


def _grouped(likelihood: _Likelihood, axes: Axes, common: Tensor) -> _Candidate:
    """A level for each group, whose evidence pays for them by Laplace's approximation."""
    level, evidence = likelihood.maximised(axes)
    # How many times more precise a log level's posterior is than its prior.
    sharpening = 1 + _GROUP_SCALE**2 * likelihood.information.sum(axes, keepdim=True)
    deviation = (level / common).log()
    distance = deviation.square() * (1 - 1 / sharpening) / (_GROUP_DEGREES * _GROUP_SCALE**2)
    surprise = (_GROUP_DEGREES + 1) / 2 * distance.log1p()
    price = (sharpening.log() / 2 + surprise).sum(_ALL_PAIRS)

    has_members = likelihood.varied.sum(axes, keepdim=True) > 0
    return _Candidate(level.where(has_members, common), evidence - price)


def _preference(strengths: Tensor) -> Tensor:
    """Without replicates the evidence is flat, and the weakest strength would inflate the noise."""
    return -((strengths / _MODERATE_STRENGTH).log() / 2).square() / 2
