"""The rules as their papers print them: loops over pairs, and nothing of the package.

Arguments are NumPy arrays, arms first, and a covariance is `K x C x K x C`. A rule that picks a
pair gives the set of pairs that it allows.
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


def separation(mean, covariance, leader, k, c, delta):
    own, other = covariance[leader, c], covariance[k, c]
    variance = own[leader, c] + other[k, c] - 2 * own[k, c]
    return (mean[leader, c] - mean[k, c] + delta) ** 2 / variance


def after_a_sample(covariance, noise, pair):
    row = covariance[pair]
    return covariance - np.multiply.outer(row, row) / (row[pair] + noise[pair])


def dsco(mean, covariance, count, noise, feasible, delta=0.0):
    """Equations (4) and (5) of Li, Lam, Liang and Peng, whose pairs are independent."""
    variance, values = np.einsum("kckc->kc", covariance), {}
    for pair in zip(*np.nonzero(feasible), strict=True):
        ahead = variance.copy()
        ahead[pair] = 1 / (1 / variance[pair] + 1 / noise[pair])
        ahead = np.diag(ahead.ravel()).reshape(covariance.shape)
        values[pair] = min(separation(mean, ahead, *c, delta) for c in rivals(mean, feasible))
    return maximisers(values, 1e-12)


def dsco_with_correlated_arms(mean, covariance, count, noise, feasible, delta=0.0):
    """The same equations for the two arms of the tightest comparison, within their context."""
    comparisons = list(rivals(mean, feasible))
    *arms, c = min(comparisons, key=lambda x: separation(mean, covariance, *x, delta))
    values = {}
    for arm in arms:
        ahead = after_a_sample(covariance, noise, (arm, c))
        values[arm, c] = min(separation(mean, ahead, *x, delta) for x in comparisons if x[2] == c)
    return maximisers(values, 1e-12)


def gp_c_ocba(mean, covariance, count, noise, feasible, delta=0.0):
    """Algorithm 1 of Cakmak, Zhou and Gao."""
    comparisons = rivals(mean, feasible)
    leader, k, c = min(comparisons, key=lambda x: separation(mean, covariance, *x, delta))
    share, variance = count / count.sum(), np.einsum("kckc->kc", covariance)
    psi_1 = share[leader, c] / variance[leader, c]
    psi_2 = sum(share[j, c] / variance[j, c] for j in np.flatnonzero(feasible[:, c]) if j != leader)
    if abs(psi_1 - psi_2) < 1e-12 * psi_1:
        return {(leader, c), (k, c)}
    return {(leader if psi_1 < psi_2 else k, c)}


def c_ocba(mean, covariance, count, noise, feasible, delta=0.0):
    """The same algorithm with σ² / n for the variance (their Section 5.1)."""
    of_means = np.diag((noise / count).ravel()).reshape(covariance.shape)
    return gp_c_ocba(mean, of_means, count, noise, feasible, delta)


def equal(mean, covariance, count, noise, feasible, delta=0.0):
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


def best_gain_per_sample(gap, variance, noise):
    """max over L ≥ 1 of KG(L) / L, by trying 20,000 run lengths."""
    lengths = np.geomspace(1, 1e6, 20_000)
    s = variance / np.sqrt(variance + noise / lengths)
    return (s * stats.norm.pdf(gap / s) / lengths - gap * stats.norm.sf(gap / s) / lengths).max()


def doubt_removed(mean, covariance, count, noise, feasible, weights, delta):
    """The sum in `DoubtReduction`'s docstring, `K x C`."""
    values = np.zeros_like(mean)
    for leader, k, c in rivals(mean, feasible):
        with_difference = covariance[leader, c] - covariance[k, c]
        variance = with_difference[leader, c] - with_difference[k, c]
        with_borrowed = (noise[leader, c] + noise[k, c]) / variance
        degrees = 1 + (min(count[leader, c], count[k, c]) + with_borrowed) / 4
        t = (mean[leader, c] - mean[k, c] + delta) / np.sqrt(variance)
        z = np.sqrt(degrees * np.log1p(t**2 / degrees)) * (8 * degrees + 1) / (8 * degrees + 3)
        assert abs(stats.norm.sf(z) - stats.t.sf(t, degrees)) < 0.02
        share = with_difference**2 / variance / (np.einsum("kckc->kc", covariance) + noise)
        values += weights[c] * stats.norm.sf(z) * share
    return values
