"""The knowledge gradient where a sample moves several arms at once."""

import math

import torch
from torch import Tensor

from botorch_crs._utils.normal import log_excess, log_expected_gain

_KNOTS = (0.0, 0.6, 1.2, 2.0, 3.2)


def log_envelope_gain(height: Tensor, slope: Tensor) -> Tensor:
    """log(E[max_j (height_j + slope_j Z)] − max_j height_j), over the last dimension.

    Each kink of the lines' upper envelope adds one term (Frazier, Powell and Dayanik, 2009). The
    kinks are visited outward from Z = 0, on both sides and for all the sets of lines at once.
    """
    shape = slope.shape[:-1]
    lines = slope.shape[-1]
    height = height.expand_as(slope).reshape(-1, lines)
    slope = slope.reshape(-1, lines)
    # The side of negative Z is that of positive Z for the mirrored lines.
    height = height.repeat(2, 1)
    slope = torch.cat([slope, -slope])
    total = torch.full_like(slope[:, 0], -math.inf)
    top = height.argmax(-1, keepdim=True)
    live = torch.arange(len(total), device=total.device)
    while len(live):
        with torch.no_grad():  # Gradients pass only through the lines that are found.
            rise = slope - slope.gather(-1, top)
            crossing = (height.gather(-1, top) - height).clamp_min_(0).div_(rise)
            kink, beyond = crossing.masked_fill_(rise <= 0, math.inf).min(-1, keepdim=True)
        drop = (height.gather(-1, top) - height.gather(-1, beyond)).clamp_min(0)
        step = (slope.gather(-1, beyond) - slope.gather(-1, top)).clamp_min(0)
        term = log_expected_gain(drop.where(kink < math.inf, math.inf), step)[:, 0]
        sum_so_far = total[live].logaddexp(term)
        total[live] = sum_so_far
        # Later kinks lie further out. Stop once even the steepest would vanish in rounding.
        # e⁻³⁷ is the precision of float64.
        reach = rise.amax(-1).log() - kink[:, 0].square() / 2
        going = ((kink[:, 0] < math.inf) & (reach > sum_so_far - 37)).nonzero()[:, 0]
        live = live[going]
        top = beyond[going]
        height = height[going]
        slope = slope[going]
    return total.view(2, *shape).logsumexp(0)


def log_envelope_bounds(height: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
    """Quick bounds on `log_envelope_gain`, from the kink nearest to Z = 0.

    The gain is at least that kink's. It is at most that of the steepest lines, on both sides, if
    they began there.
    """
    peak, top = height.max(-1, keepdim=True)
    rise = (slope - slope.gather(-1, top.expand_as(slope[..., :1]))).abs_()
    per_drop = (peak - height).clamp_min(1e-150).reciprocal()
    nearness, first = (rise * per_drop).max(-1, keepdim=True)
    per_slope = log_excess(nearness.reciprocal().clamp_max(1e40))[..., 0]
    low = rise.gather(-1, first)[..., 0].log() + per_slope
    high = (2 * rise.amax(-1)).log() + per_slope
    return low, high


def log_envelope_ceiling(height: Tensor, slope: Tensor) -> Tensor:
    """An upper bound on `log_envelope_gain` that is close even where many lines lie together.

    The envelope is convex, so it is below its chords between a few values of Z. Beyond the last,
    it is no steeper than the steepest line.
    """
    peak, top = height.max(-1, keepdim=True)
    height = height - peak
    of_top = slope.gather(-1, top.expand_as(slope[..., :1]))[..., 0]
    knots = slope.new_tensor(_KNOTS)
    least, most = slope.aminmax(dim=-1)
    total = torch.zeros_like(of_top)
    for side, steepest in ((1, most - of_top), (-1, of_top - least)):
        rises = [height.add(slope, alpha=side * z).amax(-1) - side * z * of_top for z in _KNOTS[1:]]
        chords = torch.stack([0 * of_top, *rises], -1).diff() / knots.diff()
        bends = torch.cat([0 * chords[..., :1], chords, steepest[..., None]], -1).diff()
        total += bends.clamp_min(0) @ log_excess(knots).exp()
    # Where the gain lies far in the tails, the nearest kink gives the lower of the two bounds.
    return total.log().minimum(log_envelope_bounds(height, slope)[1])
