"""What paired data say of the means, once the covariance of their noise is known."""

import torch
from torch import Tensor

from botorch_crs._utils.batching import in_chunks
from botorch_crs._utils.seeds import derive
from botorch_crs.observations.statistics import Statistics
from botorch_crs.observations.streams import Streams


def paired_means(streams: Streams, statistics: Statistics, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The generalised least squares means (`... x K x C`) and their covariance (`... x C x K x K`).

    They hold all that the streams say of the true means, for any pattern of who ran which: each row
    adds the inverse of `noise`, restricted to the arms that have it. Both are 0 for unsampled arms.
    """
    (arms, contexts), device = statistics.count.shape[-2:], noise.device
    origin = statistics.mean.reshape(-1, arms, contexts).mT
    deviation = (streams.values - streams.by_row(origin)).flatten(0, 1)
    group = streams.contexts + contexts * torch.arange(len(origin), device=device)[:, None]
    group, ran = group.flatten(), ~deviation.isnan()

    # Rows of one context that the same arms ran share an inverse. A 63-bit hash finds them.
    keys = derive(0, torch.arange(arms, device=device))
    _, kind, sizes = ((ran * keys).sum(-1) + group).unique(return_inverse=True, return_counts=True)
    example = torch.zeros_like(sizes).scatter_(0, kind, torch.arange(len(kind), device=device))
    sums = deviation.new_zeros(len(sizes), arms).index_add_(0, kind, deviation.nan_to_num())
    by_group = noise.reshape(-1, arms, arms)
    precision, information = torch.zeros_like(by_group), by_group.new_zeros(len(by_group), arms, 1)

    def accumulate(group: Tensor, ran: Tensor, sizes: Tensor, sums: Tensor) -> tuple[Tensor]:
        inverse = inverse_among(by_group[group], ran)
        precision.index_add_(0, group, inverse * sizes[:, None, None])
        information.index_add_(0, group, inverse @ sums[..., None])
        return (group,)

    in_chunks(accumulate, group[example], ran[example], sizes, sums, numbers_each=4 * arms**2)
    covariance = inverse_among(precision, statistics.count.mT.reshape(-1, arms) > 0)
    shift = (covariance @ information).view(noise.shape[:-1])
    return statistics.mean + shift.mT, covariance.view(noise.shape)


def inverse_among(matrix: Tensor, kept: Tensor) -> Tensor:
    """The inverse of each `K x K` matrix restricted to the `kept` (`... x K`), and 0 elsewhere."""
    both = kept[..., :, None] & kept[..., None, :]
    padded = matrix * both + (~kept).to(matrix).diag_embed()
    return torch.cholesky_inverse(torch.linalg.cholesky_ex(padded).L) * both
