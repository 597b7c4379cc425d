"""BoTorch models: data and hyperparameters in, a belief out."""

from botorch_crs.models.beta_bernoulli import BetaBernoulli
from botorch_crs.models.censored_weibull import CensoredWeibull
from botorch_crs.models.grid_model import GridModel
from botorch_crs.models.independent_normal import IndependentNormal
from botorch_crs.models.likelihood_model import LikelihoodModel, PairData
from botorch_crs.models.normal_gamma import NormalGamma
from botorch_crs.models.per_arm_gp import PerArmGP
from botorch_crs.models.shared_gp import SharedGP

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
