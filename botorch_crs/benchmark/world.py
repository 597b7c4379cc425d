"""The true instances of some replications, and their common random numbers."""

import torch
from torch import Tensor

from botorch_crs._utils.batching import flat_index
from botorch_crs._utils.seeds import Purpose, derive
from botorch_crs.observations.outcomes import UNNAMED
from botorch_crs.problems.problem import Draws, Problem


class World:
    """The j-th sample of a pair in a replication is the same, whichever method asks for it.

    If `paired`, the j-th samples of a context's arms come from one key too. Those that
    run alone are a second sequence, with keys of their own.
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
        sequences = torch.stack([pairs % shape[1], pairs + shape[1]]) if paired else pairs[None]
        noise_keys = derive(derive(seed, Purpose.NOISE), numbers)
        self._keys = derive(noise_keys[:, None, None], sequences[:, None])
        self._taken = torch.zeros_like(self._keys)

    def sample(self, index: Draws, size: int = 1, outcome: str = UNNAMED) -> Tensor:
        """The next `size` samples at `index` (n replications, arms, contexts), `size x n`."""
        return self.sample_all(index, size)[outcome]

    def sample_all(
        self, index: Draws, size: int = 1, alone: bool | Tensor = False
    ) -> dict[str, Tensor]:
        """`sample`, for every outcome."""
        flat = flat_index(index, self._keys.shape[1:]) + alone * self._keys[0].numel()
        taken = self._taken.take(flat)
        own_keys = self._keys.take(flat)
        self._taken.put_(flat, taken + size)
        if size > 1:
            taken = taken + torch.arange(size, device=taken.device)[:, None]
            rows, arms, contexts = (x.repeat(size) for x in index)
            index = rows, arms, contexts
        outcomes = self.problem.outcomes(self.instances, index, derive(own_keys, taken).flatten())
        by_name = outcomes if isinstance(outcomes, dict) else {UNNAMED: outcomes}
        return {name: values.reshape(size, -1) for name, values in by_name.items()}
