"""The baseline for speed: GP-C-OCBA as a BoTorch user would write it without this package."""

import warnings

import numpy as np
import torch
from botorch import fit_gpytorch_mll
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Normalize, Standardize
from gpytorch.mlls import ExactMarginalLogLikelihood

from botorch_crs.problems import Problem


def plain_loop(problem: Problem, steps: int, seed: int) -> torch.Tensor:
    """A `SingleTaskGP` per arm on the raw observations, refitted every 10 steps where there is
    new data and conditioned in between. Returns the selected arms."""
    space, rng = problem.space, np.random.default_rng(seed)
    (arms, contexts), features = space.shape, space.features
    visited: list[list[int]] = [[] for _ in range(arms)]
    outcomes: list[list[float]] = [[] for _ in range(arms)]
    counts = torch.zeros(arms, contexts, dtype=torch.float64)

    def sample(arm: int, context: int) -> torch.Tensor:
        visited[arm].append(context)
        outcomes[arm].append(problem.simulate(arm, space.contexts[context], rng))
        counts[arm, context] += 1
        return features.new_tensor([outcomes[arm][-1:]])

    def fit(arm: int) -> SingleTaskGP:
        model = SingleTaskGP(
            features[visited[arm]],
            features.new_tensor(outcomes[arm])[:, None],
            input_transform=Normalize(features.shape[-1]),
            outcome_transform=Standardize(1),
        )
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        return model

    for arm in range(arms):
        design = list(range(contexts)) * problem.settings.get("initial", 0)
        for context in design or rng.choice(contexts, 2 * features.shape[-1] + 2, replace=False):
            sample(arm, int(context))

    models: dict[int, SingleTaskGP] = {}
    stale = set(range(arms))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for step in range(steps):
            if step % 10 == 0:
                models |= {arm: fit(arm) for arm in sorted(stale)}
                stale.clear()
            with torch.no_grad():
                posterior = ModelListGP(*models.values()).posterior(features)
                mean, variance = posterior.mean.T, posterior.variance.T
                top, leader = mean.max(0, keepdim=True)
                separation = (top - mean) ** 2 / (variance + variance.gather(0, leader))
                arm, context = divmod(
                    int(separation.scatter(0, leader, torch.inf).argmin()), contexts
                )
                effort, best = counts[:, context] / variance[:, context], int(leader[0, context])
                arm = best if 2 * effort[best] < effort.sum() else arm
                value = sample(arm, context)
                models[arm] = models[arm].condition_on_observations(features[[context]], value)
            stale.add(arm)
    return leader[0]
