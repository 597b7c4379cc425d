"""The true instances of some replications, and their common random numbers."""

import torch
from torch import Tensor

from botorch_crs._utils.batching import flat_index
from botorch_crs._utils.seeds import Purpose, derive
from botorch_crs.problems import Problem


class World:
    """The j-th sample of a pair in a replication is the same, whichever method asks for it.

    If `paired`, the j-th samples of a context's arms come from one key too.
    """

    def __init__(
        self,
        problem: Problem,
        seed: int,
        replications: range,
        device: torch.device,
        paired: bool = False,
    ) -> None:
        self.problem = problem
        numbers = torch.tensor(replications, device=device)
        self.instances = problem.instances(derive(derive(seed, Purpose.INSTANCES), numbers))
        shape = problem.space.shape
        pairs = torch.arange(shape[0] * shape[1], device=device).view(shape)
        pairs = pairs % shape[1] if paired else pairs
        self._keys = derive(derive(derive(seed, Purpose.NOISE), numbers)[:, None, None], pairs)
        self._taken = torch.zeros_like(self._keys)

    def sample(self, index: tuple[Tensor, Tensor, Tensor], size: int = 1) -> Tensor:
        """The next `size` samples at `index` (n replications, arms, contexts), `size x n`."""
        flat = flat_index(index, self._keys.shape)
        taken = self._taken.take(flat)
        own_keys = self._keys.take(flat)
        self._taken.put_(flat, taken + size)
        if size == 1:
            return self.problem.outcomes(self.instances, index, derive(own_keys, taken))[None]
        keys = derive(own_keys, taken + torch.arange(size, device=taken.device)[:, None])
        rows, arms, contexts = (x.repeat(size) for x in index)
        return self.problem.outcomes(self.instances, (rows, arms, contexts), keys.flatten()).view(
            size, -1
        )
