"""The kinds of model that BoTorch users bring, each on 3 arms and 4 contexts."""

from collections.abc import Callable
from typing import NamedTuple

import pytest
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models import (
    KroneckerMultiTaskGP,
    MixedSingleTaskGP,
    ModelList,
    ModelListGP,
    MultiTaskGP,
    SingleTaskGP,
    SingleTaskVariationalGP,
)
from botorch.models.contextual_multioutput import LCEMGP
from botorch.models.ensemble import EnsembleModel
from botorch.models.fully_bayesian import SaasFullyBayesianSingleTaskGP
from botorch.models.transforms import Bilog, ChainedOutcomeTransform, Log, Normalize, Standardize
from gpytorch.mlls import VariationalELBO

import botorch_crs as crs

K, C, REPLICATES = 3, 4, 2


@pytest.fixture(autouse=True)
def seeded():
    """For the tests of any file that imports it: BoTorch draws from the global generator."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        yield


class Data:
    """Two samples of each pair: `contexts` and `K` columns of outcomes, or `rows` and one."""

    def __init__(self, device="cpu"):
        self.grid = torch.tensor([[0.1], [0.35], [0.6], [0.9]], dtype=torch.float64, device=device)
        self.contexts = self.grid.repeat(REPLICATES, 1)
        noise = torch.randn(len(self.contexts), K, generator=torch.Generator().manual_seed(1))
        self.columns = 5 + (3 * self.contexts + torch.arange(K, device=device)).sin()
        self.columns += 0.4 * noise.to(self.grid)
        self.rows, self.values = self.with_arms(self.contexts), self.columns.T.reshape(-1, 1)
        self.variances = 0.1 + 0.1 * self.rows[:, :1] + 0.2 * self.rows[:, 1:]

    def with_arms(self, contexts):
        """Every arm at the contexts, arm by arm, with its index first."""
        arms = torch.arange(K).to(contexts).repeat_interleave(len(contexts))[:, None]
        return torch.cat([arms, contexts.repeat(K, 1)], -1)

    def arm(self, k):
        return self.contexts, self.columns[:, k, None]


class Case(NamedTuple):
    """`inputs` makes the model's own from n contexts; a joint model gives K · n rows for them."""

    model: object
    options: dict = {}  # noqa: RUF012
    inputs: Callable = lambda data, contexts: contexts


def arm_first(data, contexts):
    return data.with_arms(contexts)


def arm_last(data, contexts):
    return data.with_arms(contexts).flip(-1)


def noisy(model):
    """With more noise than BoTorch starts from, so that no choice is certain."""
    model.likelihood.noise = torch.full_like(model.likelihood.noise, 0.5)
    return model


def kronecker(data):
    model = noisy(
        KroneckerMultiTaskGP(data.contexts, data.columns, outcome_transform=Standardize(K))
    )
    model.covar_module.data_covar_module.lengthscale = 0.3
    return model


def saas(inputs, values):
    model, random = SaasFullyBayesianSingleTaskGP(inputs, values), torch.rand
    width = inputs.shape[-1]
    draws = {"lengthscale": 0.4 + random(6, 1, width), "outputscale": 0.7 + random(6)}
    draws |= {"mean": 0.2 * random(6), "noise": 0.3 + 0.3 * random(6, 1)}
    model.load_mcmc_samples({name: x.to(inputs) for name, x in draws.items()})
    return model


def variational(inputs, values):
    model = SingleTaskVariationalGP(inputs, values - 5, inducing_points=6)
    bound = VariationalELBO(model.likelihood, model.model, len(inputs))
    optimizer = torch.optim.Adam(model.parameters(), lr=0.1)
    for _ in range(15):
        optimizer.zero_grad()
        bound(model.model(inputs), values[:, 0] - 5).neg().backward()
        optimizer.step()
    return model


def conditioned(model, inputs, values):
    model.posterior(inputs)
    return model.condition_on_observations(inputs, values)


class Lines(EnsembleModel):
    """Many lines for each arm."""

    _num_outputs = K

    def __init__(self, like):
        super().__init__()
        self.register_buffer("coefficients", torch.randn(2, 2000, 1, K).to(like))

    def forward(self, X):
        return self.coefficients[0] + self.coefficients[1] * X[..., None, :, :]


def difference(data):
    return {"posterior_transform": ScalarizedPosteriorTransform(data.grid.new_tensor([1.0, -0.5]))}


def own(kind, data):
    model = kind(crs.Space(K, data.grid))
    for row, value in zip(data.rows.tolist(), data.values[:, 0].tolist(), strict=True):
        model.observe(int(row[0]), model.space.context_index(row[1:]), value)
    return model


def per_arm(data, build=lambda *rows: noisy(SingleTaskGP(*rows))):
    return [build(*data.arm(k)) for k in range(K)]


EXACT = {
    "list": lambda d: Case(ModelListGP(*per_arm(d))),
    "batched": lambda d: Case(noisy(SingleTaskGP(d.contexts, d.columns))),
    "batched, fixed noise": lambda d: Case(
        SingleTaskGP(d.contexts, d.columns, d.variances.view(K, -1).T)
    ),
    "kronecker": lambda d: Case(kronecker(d)),
    "joint": lambda d: Case(
        noisy(SingleTaskGP(d.rows, d.values, input_transform=Normalize(2))), {}, arm_first
    ),
    "joint, fixed noise, arm last": lambda d: Case(
        SingleTaskGP(d.rows.flip(-1), d.values, d.variances, input_transform=Normalize(2)),
        {"arm_dim": -1},
        arm_last,
    ),
    "mixed": lambda d: Case(noisy(MixedSingleTaskGP(d.rows, d.values, [0])), {}, arm_first),
    "multi-task": lambda d: Case(noisy(MultiTaskGP(d.rows.flip(-1), d.values, -1))),
    "lcem": lambda d: Case(noisy(LCEMGP(d.rows, d.values, 0))),
    "conditioned": lambda d: Case(
        conditioned(
            noisy(SingleTaskGP(d.rows[1:], d.values[1:], input_transform=Normalize(2))),
            d.rows[:1],
            d.values[:1],
        ),
        {},
        arm_first,
    ),
}
GAUSSIAN = EXACT | {
    "variational": lambda d: Case(variational(d.rows, d.values), {}, arm_first),
    "conditioned list": lambda d: Case(
        ModelListGP(
            *per_arm(d, lambda x, y: conditioned(noisy(SingleTaskGP(x[1:], y[1:])), x[:1], y[:1]))
        )
    ),
    "list of two arms and one": lambda d: Case(
        ModelListGP(
            noisy(MultiTaskGP(d.rows[: 2 * len(d.contexts)], d.values[: 2 * len(d.contexts)], 0)),
            noisy(SingleTaskGP(*d.arm(2))),
        )
    ),
    "two outcomes": lambda d: Case(
        noisy(SingleTaskGP(d.rows, torch.cat([d.values, d.values.flip(0)], -1))),
        difference(d),
        arm_first,
    ),
    "list of two outcomes": lambda d: Case(
        ModelListGP(*[noisy(SingleTaskGP(d.rows, y)) for y in (d.values, d.values.flip(0))]),
        difference(d),
        arm_first,
    ),
}
MATCHED = {
    "saas": lambda d: Case(saas(d.rows, d.values), {}, arm_first),
    "list of saas": lambda d: Case(ModelListGP(*per_arm(d, saas))),
    "log": lambda d: Case(
        SingleTaskGP(d.rows, d.values / 5, outcome_transform=Log()), {}, arm_first
    ),
    "bilog": lambda d: Case(
        SingleTaskGP(d.rows, d.values - 5, outcome_transform=Bilog()), {}, arm_first
    ),
    "list of all sorts": lambda d: Case(
        ModelList(
            noisy(
                SingleTaskGP(
                    *d.arm(0),
                    outcome_transform=ChainedOutcomeTransform(log=Log(), scale=Standardize(1)),
                )
            ),
            saas(*d.arm(1)),
            noisy(SingleTaskGP(*d.arm(2))),
        )
    ),
    "ensemble": lambda d: Case(Lines(d.grid)),
}
KINDS = GAUSSIAN | MATCHED


def build(kind, data):
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        return KINDS[kind](data)
