"""Points that cover a box or a distribution of contexts."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import stats
from scipy.stats import qmc

from botorch_crs._utils.checks import as_floats, as_integer, brief


def read_bounds(bounds: Any, name: str = "bounds") -> NDArray[np.float64]:
    """A `2 x d` box, lower bounds first, as in BoTorch. `(low, high)` is a box with d = 1."""
    box = as_floats(name, bounds)
    if box.ndim not in (1, 2) or len(box) != 2 or not box.size:
        raise ValueError(f"{name} has shape {box.shape}; give 2 x d: lower bounds, then upper.")
    box = box.reshape(2, -1)
    if not (np.isfinite(box).all() and (box[0] < box[1]).all()):
        raise ValueError(
            f"{name}={brief(box.tolist())} is not a box; give a row of finite lower bounds, then a "
            "row of larger upper bounds."
        )
    return box


def uniform_marginals(box: NDArray[np.float64]) -> list[Any]:
    """The marginals of the uniform distribution on a `2 x d` box."""
    return [stats.uniform(low, high - low) for low, high in box.T]


def _marginals(distribution: Any, name: str) -> list[Any]:
    parts = list(distribution) if isinstance(distribution, Sequence) else [distribution]
    if not parts or not all(hasattr(part, "ppf") or hasattr(part, "icdf") for part in parts):
        raise TypeError(
            f"{name}={brief(distribution)} has no quantile function; give a SciPy distribution, a "
            "list of them (one per independent feature), or a SciPy multivariate normal."
        )
    return parts


def _is_multivariate_normal(distribution: Any) -> bool:
    return hasattr(distribution, "cov_object")


def dimension_of(distribution: Any, name: str = "distribution") -> int:
    """The number of features of a distribution that `through_quantiles` takes."""
    if _is_multivariate_normal(distribution):
        return int(distribution.dim)
    return len(_marginals(distribution, name))


def through_quantiles(
    unit: NDArray[np.float64], distribution: Any, name: str = "distribution"
) -> NDArray[np.float64]:
    """Map `n x d` points of the unit cube onto a distribution.

    `distribution` is a SciPy distribution, a list of independent ones, or a multivariate normal.
    """
    if _is_multivariate_normal(distribution):
        return distribution.mean + stats.norm.ppf(unit) @ np.linalg.cholesky(distribution.cov).T
    quantiles = [getattr(part, "ppf", None) or part.icdf for part in _marginals(distribution, name)]
    return np.column_stack([q(column) for q, column in zip(quantiles, unit.T, strict=True)])


def sobol_points(
    distribution: Any, size: int, seed: int = 0, name: str = "distribution"
) -> NDArray[np.float64]:
    """`size x d` scrambled Sobol points that follow a distribution."""
    size = as_integer("size", size, minimum=1)
    engine = qmc.Sobol(dimension_of(distribution, name), rng=as_integer("seed", seed))
    unit = engine.random_base2((size - 1).bit_length())[:size]
    return through_quantiles(unit.clip(1e-12, 1 - 1e-12), distribution, name)
