"""Reading the contexts over which a linear procedure's guarantee is to hold."""

from typing import Protocol, cast

import numpy as np
from numpy.typing import ArrayLike

from botorch_crs._utils.checks import brief, names_of
from botorch_crs.baselines.sampling import Floats
from botorch_crs.space.distributions import sobol_points
from botorch_crs.space.labels import pick
from botorch_crs.space.space import Space

# Sobol points give h to four digits. Random draws give about three.
_SOBOL_POINTS = 2**16
_RANDOM_POINTS = 2**18
_MOST_NUMBERS = 10**8  # With very many features, there are fewer points.

Covariates = object
"""A sample, a distribution, or several independent ones. They share no type, so they are probed."""


class _Drawable(Protocol):
    def rvs(self, *, size: int, random_state: np.random.Generator) -> ArrayLike: ...


def parts_of(covariates: Covariates) -> list[object]:
    """A new list of independent distributions, from one or from several."""
    return list(covariates) if isinstance(covariates, list | tuple) else [covariates]


def _has_quantiles(part: object) -> bool:
    return any(hasattr(part, name) for name in ("ppf", "icdf", "cov_object"))


def is_distribution(covariates: Covariates) -> bool:
    """Whether `covariates` is a distribution, or a list of independent ones, and not a sample."""
    parts = parts_of(covariates)
    return bool(parts) and all(_has_quantiles(part) or hasattr(part, "rvs") for part in parts)


def in_feature_order(covariates: Covariates, space: Space) -> Covariates:
    """Distributions that have names, in the order of the space's features. A sample as it is."""
    names = names_of(covariates)
    if names is None or not is_distribution(pick(covariates, names)):
        return covariates
    return space.context_axis.by_name("covariates", covariates)


def weighted_points(covariates: Covariates, space: Space) -> tuple[Floats, Floats]:
    """`n x d` points and `n` weights that stand for the covariates, the same on every call."""
    if covariates is None:
        return space.features.cpu().numpy(), space.weights.cpu().numpy()
    sample = covariates
    if is_distribution(covariates):
        sample = _draw(parts_of(covariates), _MOST_NUMBERS // space.features.shape[1])
    points = space.features_of(sample, "covariates").cpu().numpy()
    if not len(points):
        raise ValueError("covariates is empty; give at least one context, or a distribution.")
    return points, np.full(len(points), 1 / len(points))


def support_box(distribution: Covariates, space: Space) -> Floats:
    """The `2 x d` box that holds a distribution with independent features."""
    parts = parts_of(distribution)
    ends = [part.support() if hasattr(part, "support") else (-np.inf, np.inf) for part in parts]
    if not np.isfinite(ends).all():
        raise ValueError(
            f"criterion='worst' needs bounded contexts, and covariates={brief(distribution)} has "
            "no known bounds; give a bounded distribution per feature, or n x d points."
        )
    return space.features_of(np.transpose(ends), "covariates").cpu().numpy()


def _draw(parts: list[object], most: int) -> Floats:
    if len(parts) == 1 and _has_quantiles(parts[0]):
        return sobol_points(parts[0], min(_SOBOL_POINTS, most), name="covariates")
    if all(hasattr(part, "ppf") or hasattr(part, "icdf") for part in parts):
        return sobol_points(parts, min(_SOBOL_POINTS, most), name="covariates")
    rng = np.random.default_rng(0)
    size = min(_RANDOM_POINTS, most)
    drawable = cast(list[_Drawable], parts)
    return np.column_stack([part.rvs(size=size, random_state=rng) for part in drawable])
