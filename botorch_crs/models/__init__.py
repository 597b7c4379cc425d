"""BoTorch models: data and hyperparameters in, a belief out."""

from botorch_crs.models.gp.per_arm_gp import PerArmGP
from botorch_crs.models.gp.shared_gp import SharedGP
from botorch_crs.models.grid_model import GridModel
from botorch_crs.models.independent_normal import IndependentNormal
from botorch_crs.models.likelihoods.beta_bernoulli import BetaBernoulli
from botorch_crs.models.likelihoods.censored_weibull import CensoredWeibull
from botorch_crs.models.likelihoods.likelihood_model import LikelihoodModel, PairData
from botorch_crs.models.likelihoods.normal_gamma import NormalGamma

__all__ = [
    "BetaBernoulli",
    "CensoredWeibull",
    "GridModel",
    "IndependentNormal",
    "LikelihoodModel",
    "NormalGamma",
    "PairData",
    "PerArmGP",
    "SharedGP",
]
