"""Design points, to give to a `Space` as its contexts."""

import math
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.stats import qmc

from botorch_crs._utils.checks import as_floats, brief
from botorch_crs._utils.seeds import read_seed
from botorch_crs.space.distributions import as_points, dimension_of, through_quantiles


def factorial_design(
    levels: Iterable[ArrayLike], distribution: object = None
) -> NDArray[np.float64]:
    """Every combination of the features' levels, `n x d`. The last feature changes fastest.

    Args:
        levels: A list of levels for each of the d features.
        distribution: If given, the levels are probabilities, and its quantiles are returned.

    Examples:
        >>> factorial_design([[0, 0.5], [1, 2]]).tolist()
        [[0.0, 1.0], [0.0, 2.0], [0.5, 1.0], [0.5, 2.0]]
    """
    axes = [as_floats("levels", axis) for axis in levels] if np.iterable(levels) else []
    if not axes or not all(a.ndim == 1 and a.size and np.isfinite(a).all() for a in axes):
        raise ValueError(
            f"levels={brief(levels)} is not valid; give a list of finite levels for each feature, "
            "such as [[0, 1], [0, 1]]."
        )
    as_points(math.prod(map(len, axes)), len(axes), "The number of combinations of levels")
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
    if distribution is None:
        return points
    width = dimension_of(distribution)
    if len(axes) != width or points.min() <= 0 or points.max() >= 1:
        raise ValueError(
            f"levels={brief(levels)} does not fit the distribution; give {width} list(s) of "
            "probabilities strictly between 0 and 1."
        )
    return through_quantiles(points, distribution)


def latin_hypercube_design(
    distribution: object, size: int, seed: int | None = None
) -> NDArray[np.float64]:
    """A random Latin hypercube taken through a distribution's quantiles, `size x d`.

    Args:
        distribution: A SciPy distribution, a list of them (one per independent feature), or a
            SciPy multivariate normal.

    Examples:
        >>> from scipy import stats
        >>> latin_hypercube_design([stats.norm(195, 40)] * 2, 5, seed=0).shape
        (5, 2)
    """
    engine = qmc.LatinHypercube(dimension_of(distribution), rng=read_seed(seed))
    return through_quantiles(engine.random(as_points(size, engine.d)), distribution)
