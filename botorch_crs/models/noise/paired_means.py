"""What paired data say of the means, once the covariance of their noise is known."""

from typing import NamedTuple

import torch
from torch import Tensor

from botorch_crs._utils.batching import in_chunks
from botorch_crs._utils.normal import inverse_among
from botorch_crs._utils.seeds import derive
from botorch_crs.observations.statistics import Statistics
from botorch_crs.observations.streams import Streams


class PairedMeans(NamedTuple):
    """The means (`... x K x C`) and their covariance (`... x C x K x K`); 0 for unsampled arms."""

    mean: Tensor
    covariance: Tensor


class _Patterns(NamedTuple):
    """The rows of one context that the same arms ran share an inverse. There are P such sets.

    Attributes:
        block: Which context of which study, as a flat index, `P`.
        ran: Which arms, `P x K`.
        rows: How many rows, `P`.
        sums: Of the rows' deviations from the sample means, `P x K`.
    """

    block: Tensor
    ran: Tensor
    rows: Tensor
    sums: Tensor


def paired_means(streams: Streams, statistics: Statistics, noise: Tensor) -> PairedMeans:
    """The generalised least squares means, for `... x C x K x K` noise.

    They hold all that the streams say of the true means, for any pattern of who ran which: each row
    adds the inverse of `noise`, restricted to the arms that have it.
    """
    arms = noise.shape[-1]
    blocks = noise.reshape(-1, arms, arms)
    precision = torch.zeros_like(blocks)
    information = blocks.new_zeros(len(blocks), arms, 1)

    def accumulate(block: Tensor, ran: Tensor, rows: Tensor, sums: Tensor) -> tuple[Tensor]:
        inverse = inverse_among(blocks[block], ran)
        precision.index_add_(0, block, inverse * rows[:, None, None])
        information.index_add_(0, block, inverse @ sums[..., None])
        return (block,)  # `in_chunks` needs a result.

    in_chunks(accumulate, *_patterns(streams, statistics), numbers_each=4 * arms**2)
    sampled = statistics.count.mT.reshape(-1, arms) > 0
    covariance = inverse_among(precision, sampled)
    shift = (covariance @ information).view(noise.shape[:-1])
    return PairedMeans(statistics.mean + shift.mT, covariance.view(noise.shape))


def of_pools(
    endless: PairedMeans, statistics: Statistics, noise: Tensor, sizes: Tensor
) -> PairedMeans:
    """The same estimates, as those of the means of pools with these `C` sizes."""
    count = statistics.count
    is_open = ((count > 0) & (count < sizes)).mT
    both_open = is_open[:, :, None] & is_open[:, None, :]
    covariance = (endless.covariance - noise / sizes[:, None, None]) * both_open
    return PairedMeans(endless.mean.where(count < sizes, statistics.mean), covariance)


def _patterns(streams: Streams, statistics: Statistics) -> _Patterns:
    arms, contexts = statistics.count.shape[-2:]
    device = statistics.count.device
    means = statistics.mean.reshape(-1, arms, contexts).mT
    deviation = (streams.values - streams.by_row(means)).flatten(0, 1)
    ran = ~deviation.isnan()
    studies = torch.arange(len(means), device=device)
    block = (streams.contexts + contexts * studies[:, None]).flatten()

    keys = derive(0, torch.arange(arms, device=device))
    hashes = (ran * keys).sum(-1) + block  # Of 63 bits.
    _, pattern, rows = hashes.unique(return_inverse=True, return_counts=True)
    example = torch.zeros_like(rows).scatter_(0, pattern, torch.arange(len(ran), device=device))
    sums = deviation.new_zeros(len(rows), arms).index_add_(0, pattern, deviation.nan_to_num())
    return _Patterns(block[example], ran[example], rows, sums)
