"""Small spaces, data and models for the tests."""

import numpy as np
import torch
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Normalize, Standardize
from scipy import linalg, stats

import botorch_crs as crs
from botorch_crs.observations.observation import Observation

RULES = [
    crs.DSCO,
    crs.TTTSC,
    crs.COCBA,
    crs.GPCOCBA,
    crs.IKG,
    crs.LEVI,
    crs.KGStar,
    crs.DoubtReduction,
    crs.EqualAllocation,
]
RULE_NAMES = ["dsco", "ttts-c", "c-ocba", "gp-c-ocba", "ikg", "levi", "kg-star", "equal", "auto"]
MODEL_NAMES = ["independent", "gp", "shared"]
OWN_MODELS = {"independent": crs.IndependentNormal, "gp": crs.PerArmGP, "shared": crs.SharedGP}


def numpy(tensor):
    return tensor.detach().cpu().numpy()


def random_space(rng, device, arms=4, contexts=5, width=1, *, uneven=False):
    """With `uneven`, it has weights, and one infeasible arm in some contexts."""
    features = torch.tensor(10 + 5 * rng.random((contexts, width)), device=device)
    weights = feasible = None
    if uneven:
        weights, feasible = 0.2 + rng.random(contexts), np.ones((arms, contexts), dtype=bool)
        feasible[rng.integers(arms, size=2), [0, contexts - 1]] = False
    return crs.Space(arms, features, weights, feasible, arm_features=np.arange(arms))


def random_data(rng, space, most=4):
    """(arm, context, value): from 1 to `most` samples of each feasible pair, shuffled."""
    x, data = numpy(space.features).sum(-1), []
    for arm, context in space.feasible.nonzero().tolist():
        mean = 50 + 2 * np.sin(x[context] + arm)
        data += [(arm, context, mean + 2 * rng.normal()) for _ in range(rng.integers(1, most + 1))]
    return [data[i] for i in rng.permutation(len(data))]


def uneven_noise(space):
    """`K x C` variances that differ by arm and by context, with no trend along the features."""
    features = numpy(space.features) if space.has_metric else np.empty((space.shape[1], 0))
    wiggle = linalg.null_space(np.c_[np.ones(len(features)), features].T)[:, 0]
    arms = np.arange(len(space.arms))[:, None]
    return np.exp(0.5 * arms + arms * wiggle)


def excess_for(noise):
    """Half of what `K x C` variances without a trend have above twice the typical one."""
    typical = np.minimum(stats.gmean(noise, axis=1, keepdims=True), stats.gmean(noise, axis=None))
    excess = np.maximum(noise - 2 * typical, 0) / 2
    assert excess.any() and not excess.all()
    return excess


def as_observations(data):
    return [Observation(arm, context, (value,)) for arm, context, value in data]


def own_model(kind, space, data, **options):
    model = OWN_MODELS[kind](space, **options)
    for observation in data:
        model.observe(*observation)
    return model


def fitted(kind, x, means, deviation, replicates, device, seed=0, **options):
    """A model of `K x C` means on the contexts `x`, with so many normal samples of each pair."""
    model, rng = kind(crs.Space(len(means), x).to(device), **options), np.random.default_rng(seed)
    deviation, replicates = (np.broadcast_to(y, means.shape) for y in (deviation, replicates))
    for pair in zip(*replicates.nonzero(), strict=True):
        values = rng.normal(means[pair], deviation[pair], replicates[pair])
        model.record(Observation(*map(int, pair), tuple(values)))
    return model


def user_model(space, data, noise=None, dtype=torch.float64):
    """What a BoTorch user builds. `noise` is `K x C`, for fixed noise."""
    arms = []
    for arm in range(len(space.arms)):
        contexts, values = zip(*[(c, y) for k, c, y in data if k == arm], strict=True)
        inputs = space.features[list(contexts)].to(dtype)
        variances = None if noise is None else inputs.new_tensor(noise[arm, contexts])[:, None]
        transforms = {
            "input_transform": Normalize(inputs.shape[-1]),
            "outcome_transform": Standardize(1),
        }
        arms.append(
            SingleTaskGP(inputs, inputs.new_tensor(values)[:, None], variances, **transforms)
        )
        if noise is None:
            arms[-1].likelihood.noise = 0.3 + 0.1 * arm
    return ModelListGP(*arms)


def counts_of(space, data):
    counts = np.zeros(space.shape)
    for arm, context, _ in data:
        counts[arm, context] += 1
    return counts


def grid_posterior(model, space):
    """Mean (`K x C`) and covariance (`K x C x K x C`), through BoTorch's `posterior` alone."""
    arms, contexts = space.shape
    if isinstance(model, ModelListGP):
        parts = [arm.posterior(space.features).distribution for arm in model.models]
        covariance = torch.block_diag(*(part.covariance_matrix for part in parts))
        return numpy(torch.stack([part.mean for part in parts])), numpy(covariance).reshape(
            space.shape * 2
        )
    joint = model.posterior(space.features).distribution
    covariance = numpy(joint.covariance_matrix).reshape(contexts, arms, contexts, arms)
    return numpy(joint.mean).T, covariance.transpose(1, 0, 3, 2)


def pairs_of(study):
    return study.trials_frame()[["arm_index", "context_index"]].to_numpy().tolist()


def wave(arm, context, rng):
    return np.sin(3 * float(context) + arm) + 0.5 * rng.normal()


def line_space(device, arms=3, contexts=4, **options):
    return crs.Space(arms, np.linspace(0, 1, contexts), **options).to(device)


def belief_of(model, space, **options):
    """A function that gives the belief which a rule would now see."""
    seen = []

    class Spy(crs.Rule):
        def scores(self, belief):
            seen.append(belief)
            return belief.variance

    rule = Spy(model, space, **options)
    return lambda: (rule.select(), seen[-1])[1]
