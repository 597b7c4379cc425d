"""What a model is told."""

from collections.abc import Hashable
from typing import Any, NamedTuple

from botorch_crs._utils.batching import Index

NO_STREAM = -1


class Items(tuple[int, ...]):
    """For each replication, the position of its item in the context's pool."""


class Observation(NamedTuple):
    """n replications of one pair.

    Attributes:
        arm, context: Their positions in the space. A context outside it is negative until a GP
            has placed it after those.
        values: A tuple of floats, in which NaN is a replication that failed; at least one did not.
            For a batch of studies, an `n x ...` tensor without NaN. On their way to the models of
            several outcomes, they are `NamedValues`, or for a batch a dict.
        stream: What the replications share with those of other arms in this context, the i-th with
            the i-th. For a study's own streams, it is the number of replications on the context's
            earlier streams. A tuple names a stream of data from elsewhere, unless it is `Items`.
            None shares nothing,
            and nor does `NO_STREAM` in a batch.
    """

    arm: Index
    context: Index
    values: Any
    stream: Index | tuple[Hashable, ...] | None = None
