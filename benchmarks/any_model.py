"""What a rule costs on a user's model, beside that model's own posterior with its covariance."""

import statistics
import time
from collections.abc import Callable
from functools import partial

import torch
from botorch import fit_gpytorch_mll
from botorch.models import (
    KroneckerMultiTaskGP,
    MixedSingleTaskGP,
    ModelListGP,
    MultiTaskGP,
    SingleTaskGP,
)
from botorch.models.model import Model
from gpytorch.mlls import ExactMarginalLogLikelihood

import botorch_crs as crs
from benchmarks.report import markdown, publish, with_error

ARMS, CONTEXTS, SAMPLES_PER_ARM, REPEATS = 10, 50, 30, 15
RULES = [crs.GPCOCBA, crs.DSCO, crs.TTTSC, crs.DoubtReduction, crs.LEVI, crs.IKG]


def fitted(model: Model) -> Model:
    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    fit_gpytorch_mll(mll, optimizer_kwargs={"options": {"maxiter": 20}})
    return model


def with_arms(contexts: torch.Tensor) -> torch.Tensor:
    arms = torch.arange(ARMS).to(contexts).repeat_interleave(len(contexts))
    return torch.cat([arms[:, None], contexts.repeat(ARMS, 1)], -1)


def models(grid: torch.Tensor) -> dict[str, tuple[Model, torch.Tensor]]:
    """Each with its inputs for the grid."""
    x = grid[:SAMPLES_PER_ARM]
    y = (3 * x[:, :1] + 2 * x[:, 1:] + 0.6 * torch.arange(ARMS)).sin()
    y += 0.3 * torch.randn(y.shape, generator=torch.Generator().manual_seed(1), dtype=y.dtype)
    long = with_arms(x), y.T.reshape(-1, 1)
    return {
        "`ModelListGP`": (ModelListGP(*[fitted(SingleTaskGP(x, a[:, None])) for a in y.T]), grid),
        "`SingleTaskGP`, K outputs": (fitted(SingleTaskGP(x, y)), grid),
        "`SingleTaskGP`, joint": (fitted(SingleTaskGP(*long)), with_arms(grid)),
        "`MixedSingleTaskGP`": (fitted(MixedSingleTaskGP(*long, [0])), with_arms(grid)),
        "`MultiTaskGP`": (fitted(MultiTaskGP(*long, 0)), grid),
        "`KroneckerMultiTaskGP`": (fitted(KroneckerMultiTaskGP(x, y)), grid),
    }


def seconds(action: Callable[[], object]) -> float:
    start = time.process_time()
    action()
    return time.process_time() - start


@torch.no_grad()
def posterior(model: Model, inputs: torch.Tensor) -> torch.Tensor:
    return model.posterior(inputs).distribution.covariance_matrix


def select(rule: type[crs.Rule], model: Model, space: crs.Space) -> torch.Tensor:
    return rule(model, space, seed=0).select()


def main() -> None:
    grid = torch.rand(CONTEXTS, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    space, rows = crs.Space(ARMS, grid), []
    for name, (model, inputs) in models(grid).items():
        own, row = partial(posterior, model, inputs), {"Model": name}
        own()  # Both sides find the model's caches filled.
        row["Its posterior, ms"] = f"{1000 * statistics.median(seconds(own) for _ in range(9)):.0f}"
        for rule in RULES:
            ours = partial(select, rule, model, space)
            ours()
            ratios = [seconds(ours) / seconds(own) for _ in range(REPEATS)]
            error = statistics.stdev(ratios) / REPEATS**0.5
            row[rule.__name__] = with_error(statistics.mean(ratios), error, 2)
        rows.append(row)
    publish("performance.md", "any-model", markdown(rows))


if __name__ == "__main__":
    main()
