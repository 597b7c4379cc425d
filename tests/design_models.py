"""Models over two design columns and a context, whose rows lie anywhere."""

import torch
from botorch.models import KroneckerMultiTaskGP, MixedSingleTaskGP, ModelListGP, SingleTaskGP
from botorch.models.transforms import Log, Normalize, Standardize
from user_models import noisy, saas

import botorch_crs as crs

ARM_DIM = [2, 0]  # The context lies between the design's columns, which are out of order.


class Designs:
    """24 rows with two outcomes, and a space of some designs in 3 contexts."""

    def __init__(self, device="cpu", arms=5):
        generator = torch.Generator().manual_seed(0)

        def uniform(*shape):
            return torch.rand(shape, generator=generator, dtype=torch.float64).to(device)

        self.X = uniform(24, 3)
        first = (3 * self.X[:, 0] + 2 * self.X[:, 1]).sin() + self.X[:, 2]
        second = self.X[:, 2] - self.X[:, 0] * self.X[:, 1]
        self.Y = torch.stack([first, second], -1) + 0.6 * uniform(24, 2)
        self.between = uniform(3, 3)
        self.candidates = uniform(arms, 2)
        self.contexts = self.X.new_tensor([0.2, 0.5, 0.9])
        self.space = crs.Space(self.candidates, self.contexts, weights=[1, 2, 3])
        self.grid = self.at(self.contexts)

    def at(self, contexts):
        """The model's inputs for every design in some contexts, design by design."""
        rows = [[second, c, first] for first, second in self.candidates.tolist() for c in contexts]
        return self.X.new_tensor(rows)

    def by_pair(self, values):
        return values.reshape(*values.shape[:-1], len(self.candidates), -1)


def gp(X, Y):
    model = noisy(SingleTaskGP(X, Y, input_transform=Normalize(3)))
    model.covar_module.lengthscale = torch.full_like(model.covar_module.lengthscale, 0.5)
    return model


def kronecker(data):
    model = noisy(KroneckerMultiTaskGP(data.X, data.Y, outcome_transform=Standardize(2)))
    tasks = model.covar_module.task_covar_module
    tasks.covar_factor.data = data.X.new_tensor([[1.0, 0.0], [0.9, 0.2]])
    tasks.var = data.X.new_tensor([0.05, 0.05])
    return model


ONE_OUTCOME = {
    "plain": lambda d: gp(d.X, d.Y[:, :1]),
    "fixed noise": lambda d: SingleTaskGP(d.X, d.Y[:, :1], torch.full_like(d.Y[:, :1], 0.2)),
    "mixed": lambda d: noisy(MixedSingleTaskGP(d.X, d.Y[:, :1], [1])),
    "saas": lambda d: saas(d.X, d.Y[:, :1]),
    "log": lambda d: SingleTaskGP(d.X, d.Y[:, :1].exp(), outcome_transform=Log()),
}
TWO_OUTCOMES = {
    "batched": lambda d: gp(d.X, d.Y),
    "list": lambda d: ModelListGP(gp(d.X, d.Y[:, :1]), gp(d.X, d.Y[:, 1:])),
    "kronecker": kronecker,
}
