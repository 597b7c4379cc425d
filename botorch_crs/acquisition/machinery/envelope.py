"""The knowledge gradient where a sample moves several arms at once."""

import math

import torch
from torch import Tensor

from botorch_crs._utils.normal import log_expected_gain


def log_envelope_gain(height: Tensor, slope: Tensor) -> Tensor:
    """log(E[max_j (height_j + slope_j Z)] − max_j height_j), over the last dimension.

    Each kink of the lines' upper envelope adds one term (Frazier, Powell and Dayanik, 2009). The
    kinks are visited outward from Z = 0, on each side in turn, for all the sets of lines at once.
    """
    shape, lines = slope.shape[:-1], slope.shape[-1]
    height, slope = height.expand_as(slope).reshape(-1, lines), slope.reshape(-1, lines)
    total = torch.full_like(slope[:, 0], -math.inf)
    for side in (slope, -slope):
        live, own_height, own_slope = torch.arange(len(total), device=total.device), height, side
        top = height.argmax(-1, keepdim=True)
        while len(live):
            rise = own_slope - own_slope.gather(-1, top)
            crossing = (own_height.gather(-1, top) - own_height).clamp_min_(0).div_(rise)
            kink, top = crossing.masked_fill_(rise <= 0, math.inf).min(-1, keepdim=True)
            step = rise.gather(-1, top).clamp_min(0)
            term = log_expected_gain((kink * step).nan_to_num(nan=math.inf), step)[:, 0]
            total[live] = sum_so_far = total[live].logaddexp(term)
            # Later kinks lie further out. Stop once even the steepest would vanish in rounding.
            # e⁻³⁷ is the precision of float64.
            reach = rise.amax(-1).log() - kink[:, 0].square() / 2
            going = ((kink[:, 0] < math.inf) & (reach > sum_so_far - 37)).nonzero()[:, 0]
            live, top, own_height, own_slope = (
                x[going] for x in (live, top, own_height, own_slope)
            )
    return total.view(shape)
