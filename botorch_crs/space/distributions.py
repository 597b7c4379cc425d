"""Points that cover a box or a distribution of contexts."""

import re
from collections.abc import Sequence
from typing import Any, Protocol, TypeGuard

import numpy as np
import pandas as pd
import scipy
from numpy.typing import NDArray

from botorch_crs._utils.checks import SIZE_LIMIT, as_floats, as_integer, brief, names_of
from botorch_crs._utils.foreign import as_pandas
from botorch_crs._utils.limits import as_size
from botorch_crs.space.labels import Label, pick, shared_names

_LOWER = re.compile(r"(?i)(lo|low|lower|min|minimum|lb|left|start)([_ ].*)?")
_UPPER = re.compile(r"(?i)(hi|high|upper|max|maximum|ub|right|stop|end)([_ ].*)?")
_MOST_NUMBERS = 10**8


def read_bounds(bounds: object, name: str = "bounds") -> NDArray[np.float64]:
    """A `2 x d` box, lower bounds first, as in BoTorch. `(low, high)` is a box with d = 1."""
    table = _labelled_box(bounds, name)
    box = as_floats(name, bounds if table is None else table)
    if box.ndim not in (1, 2) or len(box) != 2 or not box.size:
        raise ValueError(f"{name} has shape {box.shape}; give 2 x d: lower bounds, then upper.")
    box = box.reshape(2, -1)
    if not (np.isfinite(box).all() and (box[0] < box[1]).all()):
        raise ValueError(
            f"{name}={brief(box.tolist())} is not a box; give a row of finite lower bounds, then a "
            "row of larger upper bounds."
        )
    return box


def bounded_features(bounds: object) -> list[Label] | None:
    """The names that a box gives to its features, if it does."""
    table = _labelled_box(bounds, "bounds")
    return None if table is None or isinstance(table.columns, pd.RangeIndex) else list(table)


def _labelled_box(bounds: object, name: str) -> pd.DataFrame | None:
    """A box that has labels, with its ends as the rows: the lower, then the upper."""
    bounds = as_pandas(bounds)
    table = bounds
    if not isinstance(bounds, pd.DataFrame):
        outer = names_of(bounds)
        rows = bounds if outer is None else pick(bounds, outer)
        inner = shared_names(rows) if isinstance(rows, list | tuple) else None
        if outer is None and inner is None:
            return None
        cells = as_floats(name, rows if inner is None else [pick(row, inner) for row in rows])
        table = pd.DataFrame(cells, outer, inner)
    for side in (table, table.T):
        lower = [label for label in side.index if _LOWER.fullmatch(str(label))]
        upper = [label for label in side.index if _UPPER.fullmatch(str(label))]
        if len(side) == 2 and lower and upper:
            return side.loc[lower + upper]
    if table.shape == (2, 2) and any(isinstance(label, str) for label in table.index):
        raise ValueError(
            f"{name} has the rows {list(table.index)}, which may be ends or features; call the "
            "ends 'lower' and 'upper', or give a plain 2 x d array."
        )
    return table


def as_points(size: object, width: int, name: str = "size") -> int:
    """Read a number of points with `width` features each."""
    return as_size(name, size, most=min(SIZE_LIMIT, _MOST_NUMBERS // width))


def uniform_marginals(box: NDArray[np.float64]) -> list[object]:
    """The marginals of the uniform distribution on a `2 x d` box."""
    return [scipy.stats.uniform(low, high - low) for low, high in box.T]


def _marginals(distribution: object, name: str) -> list[Any]:
    parts = list(distribution) if isinstance(distribution, Sequence) else [distribution]
    if not parts or not all(hasattr(part, "ppf") or hasattr(part, "icdf") for part in parts):
        raise TypeError(
            f"{name}={brief(distribution)} has no quantile function; give a SciPy distribution, a "
            "list of them (one per independent feature), or a SciPy multivariate normal."
        )
    return parts


class _MultivariateNormal(Protocol):
    """What is used of SciPy's."""

    dim: int
    mean: NDArray[np.float64]
    cov: NDArray[np.float64]


def _is_multivariate_normal(distribution: object) -> TypeGuard[_MultivariateNormal]:
    return hasattr(distribution, "cov_object")


def dimension_of(distribution: object, name: str = "distribution") -> int:
    """The number of features of a distribution that `through_quantiles` takes."""
    if _is_multivariate_normal(distribution):
        return int(distribution.dim)
    return len(_marginals(distribution, name))


def through_quantiles(
    unit: NDArray[np.float64], distribution: object, name: str = "distribution"
) -> NDArray[np.float64]:
    """Map `n x d` points of the unit cube onto a distribution.

    `distribution` is a SciPy distribution, a list of independent ones, or a multivariate normal.
    """
    if _is_multivariate_normal(distribution):
        return (
            distribution.mean + scipy.stats.norm.ppf(unit) @ np.linalg.cholesky(distribution.cov).T
        )
    quantiles = [getattr(part, "ppf", None) or part.icdf for part in _marginals(distribution, name)]
    return np.column_stack([q(column) for q, column in zip(quantiles, unit.T, strict=True)])


def sobol_points(
    distribution: object, size: int, seed: int = 0, name: str = "distribution"
) -> NDArray[np.float64]:
    """`size x d` scrambled Sobol points that follow a distribution."""
    width = dimension_of(distribution, name)
    size = as_points(size, width)
    engine = scipy.stats.qmc.Sobol(width, rng=as_integer("seed", seed))
    unit = engine.random_base2((size - 1).bit_length())[:size]
    return through_quantiles(unit.clip(1e-12, 1 - 1e-12), distribution, name)
