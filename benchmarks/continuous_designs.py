"""IKG beside qLogNEI, on random functions of two continuous design columns and six contexts.

All methods start from the same rows, meet the same noise, fit BoTorch's default GP, and maximise
over as many fresh Sobol points. Their answers are read in the same way from their last models.
"""

import argparse
import math
from collections.abc import Callable
from pathlib import Path

import pandas as pd
import torch
from botorch import fit_gpytorch_mll
from botorch.acquisition import AcquisitionFunction, qLogNoisyExpectedImprovement
from botorch.acquisition.objective import GenericMCObjective
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.model import Model
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor
from torch.quasirandom import SobolEngine

import botorch_crs as crs
from benchmarks.report import markdown, publish, with_error

RUNS = 30
BUDGET = 120
INITIAL = 6  # Per context.
NOISE_SD = 0.3
DELTA = 0.1  # Of the constraint, in scoring.
TRIED = 252  # Points at which an acquisition function is evaluated, for each sample.
DRAWS = 12  # Per context, whose best designs are IKG's candidates.
CONTEXTS = torch.linspace(0, 1, 6, dtype=torch.float64)
COARSE = torch.cartesian_prod(*[torch.linspace(0, 1, 17, dtype=torch.float64)] * 2)
FINE = torch.cartesian_prod(*[torch.linspace(0, 1, 61, dtype=torch.float64)] * 2)
CONSTRAINED = {
    "objective": GenericMCObjective(lambda Y, X=None: Y[..., 0]),
    "constraints": [lambda Y: Y[..., 1]],
}


class Instance:
    """Draws of a Matérn-5/2 GP of variance 1. The second outcome, if any, must be at most 0."""

    def __init__(self, seed: int, outcomes: int) -> None:
        generator = torch.Generator().manual_seed(seed)

        def normal(*shape: int) -> Tensor:
            return torch.randn(shape, generator=generator, dtype=torch.float64)

        lengthscales = torch.tensor([0.3, 0.3, 0.6], dtype=torch.float64)
        student = normal(2, 256, 3) / normal(2, 256, 5).square().mean(-1, keepdim=True).sqrt()
        self._frequencies = (student / lengthscales)[:outcomes]
        self._amplitudes = normal(2, 2, 256, 1)[:, :outcomes] / math.sqrt(256)
        self._noise = NOISE_SD * normal(BUDGET, 2)[:, :outcomes]
        self._offsets = CONTEXTS.new_zeros(len(CONTEXTS), outcomes)
        # About half of the designs meet the constraint in each context.
        self._offsets[:, 1:] = self.on_fine_grid().mean(1)[:, 1:]
        self.sobol = SobolEngine(2, scramble=True, seed=seed)

    def means(self, X: Tensor) -> Tensor:
        angles = X @ self._frequencies.mT
        values = angles.cos() @ self._amplitudes[0] + angles.sin() @ self._amplitudes[1]
        return values[..., 0].T - self._offsets[torch.bucketize(X[:, 2].contiguous(), CONTEXTS)]

    def observed(self, X: Tensor) -> Tensor:
        """The outcomes of all rows so far."""
        return self.means(X) + self._noise[: len(X)]

    def on_fine_grid(self) -> Tensor:
        return torch.stack([self.means(at(FINE, context)) for context in CONTEXTS])

    def designs(self, size: int) -> Tensor:
        return self.sobol.draw(size, dtype=torch.float64)


def at(designs: Tensor, context: Tensor) -> Tensor:
    return torch.cat([designs, context.expand(len(designs), 1)], -1)


def spread(designs: Tensor) -> Tensor:
    """An equal share of the designs in each context."""
    return torch.cat(list(map(at, designs.chunk(len(CONTEXTS)), CONTEXTS)))


def fit(X: Tensor, Y: Tensor) -> Model:
    models = [SingleTaskGP(X, y[:, None]) for y in Y.T]
    for model in models:
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return ModelListGP(*models) if len(models) > 1 else models[0]


def fit_alone(X: Tensor, Y: Tensor, context: Tensor) -> Model:
    own = X[:, 2] == context
    return fit(X[own, :2], Y[own])


def options(model: Model) -> dict[str, object]:
    return CONSTRAINED if model.num_outputs > 1 else {}


def nei(model: Model, baseline: Tensor, pending: Tensor | None = None) -> AcquisitionFunction:
    sampler = SobolQMCNormalSampler(torch.Size([128]))
    return qLogNoisyExpectedImprovement(
        model, baseline, sampler, X_pending=pending, **options(model)
    )


@torch.no_grad()
def best_of(acqf: AcquisitionFunction, points: Tensor) -> Tensor:
    return points[acqf(points[:, None]).argmax(), None]


def separate_nei(instance: Instance, X: Tensor, Y: Tensor) -> Tensor:
    batch = []
    for context in CONTEXTS:
        acqf = nei(fit_alone(X, Y, context), X[X[:, 2] == context, :2])
        batch.append(at(best_of(acqf, instance.designs(TRIED)), context))
    return torch.cat(batch)


def joint_nei(instance: Instance, X: Tensor, Y: Tensor) -> Tensor:
    """Each context improves on its own rows. Another's pending row would count as its gain."""
    model = fit(X, Y)
    batch = []
    for context in CONTEXTS:
        acqf = nei(model, X[X[:, 2] == context])
        batch.append(best_of(acqf, at(instance.designs(TRIED), context)))
    return torch.cat(batch)


def best_met(outcomes: Tensor) -> Tensor:
    """Of `... x n x m` outcomes: the best that meets the constraint, or else the closest to it."""
    lead = outcomes[..., 0] - outcomes[..., 0].amin(-1, keepdim=True)
    if outcomes.shape[-1] > 1:
        lead = lead.where(outcomes[..., 1] <= 0, -outcomes[..., 1])
    return lead.argmax(-1)


@torch.no_grad()
def candidates(model: Model) -> Tensor:
    """The designs that are best in some context, by the posterior's mean or one of its draws."""
    best = []
    for context in CONTEXTS:
        posterior = model.posterior(at(COARSE, context))
        best.append(
            best_met(torch.cat([posterior.mean[None], posterior.rsample(torch.Size([DRAWS]))]))
        )
    return COARSE[torch.cat(best).unique()]


def ikg(instance: Instance, X: Tensor, Y: Tensor) -> Tensor:
    model = fit(X, Y)
    space = crs.Space(candidates(model), CONTEXTS)
    acqf = crs.IKG(model, space, arm_dim=[0, 1], **options(model))
    batch = X[:0]
    for _ in CONTEXTS:
        batch = torch.cat([batch, best_of(acqf, spread(instance.designs(TRIED)))])
        acqf.set_X_pending(batch)
    return batch


def sobol(instance: Instance, X: Tensor, Y: Tensor) -> Tensor:
    return spread(instance.designs(len(CONTEXTS)))


Method = Callable[[Instance, Tensor, Tensor], Tensor]


def sampled(method: Method, seed: int, outcomes: int, cache: Path | None) -> Tensor:
    """The rows of one run."""
    file = cache and cache / f"{method.__name__}-{outcomes}-{seed}.pt"
    if file and file.exists():
        return torch.load(file)
    torch.manual_seed(seed)
    instance = Instance(seed, outcomes)
    X = spread(instance.designs(INITIAL * len(CONTEXTS)))
    while len(X) < BUDGET:
        X = torch.cat([X, method(instance, X, instance.observed(X))])
    if file:
        torch.save(X, file)
    return X


@torch.no_grad()
def answers(asked: list[tuple[Model, Tensor]]) -> dict[str, Tensor]:
    """Each context's design on the fine grid, from its model and that one's inputs there."""
    posteriors = [model.posterior(block) for model, inputs in asked for block in inputs.split(256)]
    shape = len(CONTEXTS), len(FINE), -1
    mean = torch.cat([posterior.mean for posterior in posteriors]).view(shape)
    if mean.shape[-1] == 1:
        return {"best mean": best_met(mean)}
    deviation = (
        torch.cat([posterior.variance for posterior in posteriors]).view(shape)[..., 1].sqrt()
    )
    lead = mean[..., 0] - mean[..., 0].amin(-1, keepdim=True)
    return {
        "best mean": best_met(mean),
        "best worth": (lead * torch.special.ndtr(-mean[..., 1] / deviation)).argmax(-1),
    }


def regrets(method: Method, seed: int, outcomes: int, cache: Path | None) -> dict[str, float]:
    """As `replicate` counts them: a design that misses the limit by more than δ is the worst."""
    X = sampled(method, seed, outcomes, cache)
    torch.manual_seed(seed)
    instance = Instance(seed, outcomes)
    Y = instance.observed(X)
    if method is separate_nei:
        asked = [(fit_alone(X, Y, context), FINE) for context in CONTEXTS]
    else:
        model = fit(X, Y)
        asked = [(model, at(FINE, context)) for context in CONTEXTS]
    found = answers(asked)
    truth = instance.on_fine_grid()
    value = truth[..., 0] - truth[..., 0].amin(-1, keepdim=True)
    excess = truth[..., 1] if outcomes > 1 else torch.zeros_like(value)
    due = (value * (excess <= 0)).amax(-1)
    held = value * (excess <= DELTA)
    return {
        way: (due - held[range(len(CONTEXTS)), designs]).clamp_min(0).mean().item()
        for way, designs in found.items()
    }


def ratio_with_error(ours: pd.Series, theirs: pd.Series) -> str:
    """Of the mean regrets. The runs are paired, and the error is by the delta method."""
    ratio = ours.mean() / theirs.mean()
    return with_error(ratio, (ours - ratio * theirs).sem() / theirs.mean(), 2)


def table(methods: dict[str, Method], seeds: range, cache: Path | None) -> str:
    columns: dict[str, dict[str, str]] = {}
    for outcomes in (1, 2):
        runs = {
            name: pd.DataFrame([regrets(method, seed, outcomes, cache) for seed in seeds])
            for name, method in methods.items()
        }
        for way, ours in runs["IKG"].items():
            title = f"Constrained, {way}" if outcomes > 1 else "Regret"
            columns[title] = {
                name: with_error(own[way].mean(), own[way].sem())
                + (f" ({ratio_with_error(ours, own[way])})" if name != "IKG" else "")
                for name, own in runs.items()
            }
    return markdown(
        {"Method": name} | {title: own[name] for title, own in columns.items()} for name in methods
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cache", type=Path, help="a folder that keeps each run's rows")
    methods = {
        "IKG": ikg,
        "qLogNEI, one joint GP": joint_nei,
        "qLogNEI, a GP per context": separate_nei,
        "Sobol points, one joint GP": sobol,
    }
    publish("evidence.md", "designs", table(methods, range(RUNS), parser.parse_args().cache))


if __name__ == "__main__":
    main()
