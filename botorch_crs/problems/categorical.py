"""The Gaussian experiments of the DSCO and TTTS-C papers, whose contexts are categories."""

import json
from importlib import resources

from torch import Tensor

from botorch_crs.problems.table import RandomTable, TableProblem, Variates


class DSCOExample1(RandomTable):
    """10 x 10, means N(50, 3²), noise sd U(8, 12), 5 initial samples per pair (Li et al., 2020).

    Args:
        fresh: A new instance for each replication. False keeps instance number `seed`.
    """

    def __init__(self, *, fresh: bool = True, seed: int = 0) -> None:
        super().__init__(fresh=fresh, seed=seed)
        self.settings = {"initial": 5}

    def _draw(self, variates: Variates) -> tuple[Tensor, Tensor]:
        return 50 + 3 * variates.normal(10, 10), variates.uniform(10, 10, low=8, high=12)


class DSCOExample2(DSCOExample1):
    """30 x 30, means N(50, 15²), noise sd U(4, 6), 5 initial samples per pair (Li et al., 2020)."""

    def _draw(self, variates: Variates) -> tuple[Tensor, Tensor]:
        return 50 + 15 * variates.normal(30, 30), variates.uniform(30, 30, low=4, high=6)


class TTTSCKnownVariance(TableProblem):
    """One 10 x 10 instance drawn from Table 1 of Shi, Peng and Zhang; 10 initial samples per pair.

    The last arm is the best in every context.
    """

    def __init__(self) -> None:
        stored = resources.files("botorch_crs.problems").joinpath("ttts_c_instance.json")
        instance = json.loads(stored.read_text("utf-8"))
        super().__init__(instance["means"], instance["sds"])
        self.settings = {"initial": 10}


class TTTSCUnknownVariance(RandomTable):
    """30 x 30, means N(0, 5²), noise sd U(4, 6), 10 initial samples per pair (Shi, Peng and Zhang).

    Args:
        fresh: A new instance for each replication. The paper keeps one, here number `seed`.
    """

    def __init__(self, *, fresh: bool = False, seed: int = 0) -> None:
        super().__init__(fresh=fresh, seed=seed)
        self.settings = {"initial": 10}

    def _draw(self, variates: Variates) -> tuple[Tensor, Tensor]:
        return 5 * variates.normal(30, 30), variates.uniform(30, 30, low=4, high=6)
