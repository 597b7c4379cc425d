"""The rules as their papers print them: loops over pairs, and nothing of the package.

Arguments are NumPy arrays, arms first. Each function gives the set of pairs that it allows.
"""

import itertools

import numpy as np
from scipy import integrate, stats


def maximisers(values, tolerance=1e-9):
    top = max(values.values())
    return {pair for pair, value in values.items() if value >= top - tolerance * abs(top)}


def rivals(mean, feasible):
    """(leader, rival, context) for every comparison."""
    for c in range(mean.shape[1]):
        arms = np.flatnonzero(feasible[:, c])
        leader = max(arms, key=lambda k: mean[k, c])
        yield from ((leader, k, c) for k in arms if k != leader)


def separation(mean, variance, leader, k, c, delta):
    return (mean[leader, c] - mean[k, c] + delta) ** 2 / (variance[leader, c] + variance[k, c])


def dsco(mean, variance, count, noise, feasible, delta=0.0):
    """Equations (4) and (5) of Li, Lam, Liang and Peng."""
    values = {}
    for pair in zip(*np.nonzero(feasible), strict=True):
        ahead = variance.copy()
        ahead[pair] = 1 / (1 / variance[pair] + 1 / noise[pair])
        values[pair] = min(separation(mean, ahead, *c, delta) for c in rivals(mean, feasible))
    return maximisers(values, 1e-12)


def gp_c_ocba(mean, variance, count, noise, feasible, delta=0.0):
    """Algorithm 1 of Cakmak, Zhou and Gao."""
    leader, k, c = min(rivals(mean, feasible), key=lambda x: separation(mean, variance, *x, delta))
    share = count / count.sum()
    psi_1 = share[leader, c] / variance[leader, c]
    psi_2 = sum(share[j, c] / variance[j, c] for j in np.flatnonzero(feasible[:, c]) if j != leader)
    if abs(psi_1 - psi_2) < 1e-12 * psi_1:
        return {(leader, c), (k, c)}
    return {(leader if psi_1 < psi_2 else k, c)}


def c_ocba(mean, variance, count, noise, feasible, delta=0.0):
    """The same algorithm with σ² / n for the variance (their Section 5.1)."""
    return gp_c_ocba(mean, noise / count, count, noise, feasible, delta)


def equal(mean, variance, count, noise, feasible, delta=0.0):
    return maximisers({pair: -count[pair] for pair in zip(*np.nonzero(feasible), strict=True)})


def expected_rise(heights, slopes):
    """E[max(heights + slopes Z)] − max(heights), by quadrature between the lines' crossings."""
    top = heights.argmax()
    heights, slopes = heights - heights[top], slopes - slopes[top]
    crossings = [
        (heights[j] - heights[i]) / (slopes[i] - slopes[j])
        for i, j in itertools.combinations(range(len(heights)), 2)
        if slopes[i] != slopes[j]
    ]
    edges = np.unique(np.clip([*crossings, *range(-30, 31, 2)], -30, 30))
    z, weights = np.polynomial.legendre.leggauss(24)
    widths = np.diff(edges)[:, None] / 2
    z = edges[:-1, None] + widths * (z + 1)
    envelope = (heights + slopes * z[..., None]).max(-1)
    return (envelope * np.exp(-(z**2) / 2) * widths * weights).sum() / np.sqrt(2 * np.pi)


def knowledge_gradients(mean, covariance, noise, feasible):
    """KG(k, c; c') as `K x C x C`, from the `K x C x K x C` covariance."""
    gains = np.zeros((*mean.shape, mean.shape[1]))
    for k, c, other in np.ndindex(gains.shape):
        slopes = covariance[k, c, :, other] / np.sqrt(covariance[k, c, k, c] + noise[k, c])
        arms = feasible[:, other]
        gains[k, c, other] = expected_rise(mean[arms, other], slopes[arms])
    return gains


def kg_star(mean, variance, noise, weights):
    """KG(L) / L at the run length of Frazier and Powell, `K x C`."""
    values = np.zeros_like(mean)
    for k, c in np.ndindex(mean.shape):
        gap, v = abs(mean[k, c] - np.delete(mean[:, c], k).max()), variance[k, c]
        r = gap**2 / v
        length = max(1, noise[k, c] * (r - 1 + np.sqrt(1 + 6 * r + r**2)) / (4 * v))
        s = v / np.sqrt(v + noise[k, c] / length)
        gain = integrate.quad(stats.norm.sf, gap / s, np.inf, epsabs=0)[0] * s
        values[k, c] = weights[c] * gain / length
    return values


def doubt_removed(mean, covariance, count, noise, feasible, weights, delta):
    """The sum in `DoubtReduction`'s docstring, `K x C`."""
    values = np.zeros_like(mean)
    for leader, k, c in rivals(mean, feasible):
        with_difference = covariance[leader, c] - covariance[k, c]
        spread = with_difference[leader, c] - with_difference[k, c]
        with_borrowed = (noise[leader, c] + noise[k, c]) / spread
        degrees = 1 + (min(count[leader, c], count[k, c]) + with_borrowed) / 4
        t = (mean[leader, c] - mean[k, c] + delta) / np.sqrt(spread)
        z = np.sqrt(degrees * np.log1p(t**2 / degrees)) * (8 * degrees + 1) / (8 * degrees + 3)
        assert abs(stats.norm.sf(z) - stats.t.sf(t, degrees)) < 0.02
        share = with_difference**2 / spread / (np.einsum("kckc->kc", covariance) + noise)
        values += weights[c] * stats.norm.sf(z) * share
    return values
