"""Which dose helps each kind of patient most, within a limit on its harm."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from botorch_crs._utils.batching import Numbers
from botorch_crs._utils.checks import as_bounded, as_number
from botorch_crs._utils.seeds import derive, uniform
from botorch_crs.goals.goal import Goal
from botorch_crs.problems.problem import Draws, Instances, Label, Problem
from botorch_crs.space import Space
from botorch_crs.space.labels import read_features

_SPREAD = 0.25  # Of the log of a patient's exposure.
_BENEFIT_ERROR = 2.0
_TOXICITY_ERROR = 1.0


class Dosing(Problem):
    """Maximise the `benefit` of a made-up drug, with a mean `toxicity` of at most `limit`.

    A patient's exposure is x = dose / (20 + kidney / 2) · exp(0.25 Z), for a standard normal Z:

        benefit = 10 (2x − x²) + N(0, 2²),    toxicity = age / 20 + 60 / kidney + 2x + N(0, 1).

    Both means are exact, from the moments of the log-normal. By default the benefit's peak decides
    for the fittest patients, the limit for most others, and for the frailest no dose meets it.
    Doses on one seed share Z, but not the errors. δ is 0.2 for the benefit, and 0.05 for toxicity.

    Args:
        doses: The arms, in mg.
        kidney, ages: The contexts are all their combinations. The former is a rate of filtration.
        limit: On the mean toxicity.

    Examples:
        >>> problem = Dosing(kidney=[30, 120], ages=[80])
        >>> (problem.outcome_means["toxicity"] <= 6).sum(0).tolist()
        [0, 5]
    """

    def __init__(
        self,
        doses: Sequence[float] = range(10, 110, 10),
        kidney: Sequence[float] = range(30, 138, 18),
        ages: Sequence[float] = range(35, 95, 15),
        *,
        limit: float = 6.0,
    ) -> None:
        amounts = _positive("doses", doses)
        levels = [_positive("kidney", kidney), _positive("ages", ages)]
        patients = pd.MultiIndex.from_product(levels, names=["kidney", "age"]).to_frame(index=False)
        filtration, age = torch.from_numpy(patients.to_numpy(float, copy=True)).T
        self._exposure = filtration.new_tensor(amounts)[:, None] / (20 + filtration / 2)
        self._frailty = age / 20 + 60 / filtration
        goal = Goal(
            "benefit",
            constraints=[f"toxicity <= {as_number('limit', limit)!r}"],
            delta={"benefit": 0.2, "toxicity": 0.05},
        )
        mean = self._exposure * math.exp(_SPREAD**2 / 2)
        mean_square = self._exposure.square() * math.exp(2 * _SPREAD**2)
        space = Space(doses, patients, arm_features=np.array(amounts)[:, None])
        super().__init__(space, None, _responses(mean, mean_square, self._frailty), goal=goal)

    def simulate(
        self, arm: Label, context: Label, rng: np.random.Generator, size: int | None = None
    ) -> dict[str, Numbers]:
        """Both outcomes of one patient, or arrays of `size`."""
        dose = self.space.arm_index(arm)
        patient, *errors = rng.standard_normal((3, len(self.space.arms), size or 1))
        normals = torch.from_numpy(np.stack([patient[0], *(error[dose] for error in errors)]))
        outcomes = self._from_normals(dose, self.space.context_index(context), normals)
        return {name: x.numpy() if size else x.item() for name, x in outcomes.items()}

    def outcomes(self, instances: Instances, index: Draws, keys: Tensor) -> dict[str, Tensor]:
        """n outcomes at `index` (replications, arms, contexts), each fixed by its key."""
        _, arms, contexts = index
        own_keys = torch.stack([keys, derive(keys, 2 * arms), derive(keys, 2 * arms + 1)])
        return self._from_normals(arms, contexts, torch.special.ndtri(uniform(own_keys)))

    def _from_normals(self, arm: Numbers, context: Numbers, normals: Tensor) -> dict[str, Tensor]:
        patient, benefit_error, toxicity_error = normals
        exposure = self._exposure.to(normals)[arm, context] * (_SPREAD * patient).exp()
        outcomes = _responses(exposure, exposure.square(), self._frailty.to(normals)[context])
        outcomes["benefit"] += _BENEFIT_ERROR * benefit_error
        outcomes["toxicity"] += _TOXICITY_ERROR * toxicity_error
        return outcomes


def _responses(exposure: Tensor, square: Tensor, frailty: Tensor) -> dict[str, Tensor]:
    """They are linear in the exposure and its square, so the means of those give theirs."""
    return {"benefit": 10 * (2 * exposure - square), "toxicity": frailty + 2 * exposure}


def _positive(name: str, values: Sequence[float]) -> list[float]:
    return [as_bounded(name, value) for value in read_features(name, values)]
