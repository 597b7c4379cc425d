"""The prior of `SharedGP`: a sum of effects, each a kernel over arms times one over contexts."""

from typing import NamedTuple

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from botorch_crs.models.gaussian_process import to_unit, unit_box
from botorch_crs.models.kernels import Matern, scaled
from botorch_crs.models.nugget import ExcessKernel, NuggetKernel
from botorch_crs.space import Space

# A factor is one of these, or the slice of the parameters that holds a Matérn's lengthscales.
_COMMON, _OWN = "common", "own"
Factor = str | slice

# The share of a term that makes arms differ at random. It stays small unless the data ask for it.
_ROUGH = 3e-4


class Effect(NamedTuple):
    """One term. Its variance has a log-normal prior: a `share` of the outcomes', and a `doubt`."""

    arms: Factor
    contexts: Factor
    share: float
    doubt: float = 3.0


class Effects:
    """The terms of the prior for a space.

    Parameters, `B x P`, are the terms' log variances and then the log lengthscales.
    """

    def __init__(self, space: Space) -> None:
        self._index = torch.arange(len(space.arms), device=space.device).to(space.features)[:, None]
        self._arm_inputs = self._index
        if space.arm_features is not None:
            self._arm_inputs = torch.cat([self._index, space.arm_features], -1)
        self.box = torch.cat([unit_box(self._arm_inputs), unit_box(space.features)], -1)
        self._split = self._arm_inputs.shape[-1]
        self.pair_count = len(space.arms) * len(space.contexts)
        self._arm_points = to_unit(self._arm_inputs, self.box[:, : self._split])[:, 1:]
        self._context_points = to_unit(space.features, self.box[:, self._split :])

        smooth_arms, smooth_contexts = space.arm_features is not None, space.has_metric
        self._lengthscales: list[Tensor] = []
        self._term_count = 3 + 2 * smooth_contexts + smooth_arms * 2
        self.terms = [
            Effect(_COMMON, _OWN, 0.01 if smooth_contexts else 0.3),
            Effect(_OWN, _COMMON, _ROUGH if smooth_arms else 0.3),
            # Without replicates this term cannot be told from noise, so its prior is firmer.
            Effect(_OWN, _OWN, _ROUGH if smooth_contexts else 0.1, doubt=2.0),
        ]
        interacting: Factor = _OWN
        if smooth_contexts:
            interacting = self._matern(self._context_points)
            self.terms += [
                Effect(_COMMON, self._matern(self._context_points), 0.3),
                Effect(_OWN, interacting, _ROUGH if smooth_arms else 0.002),
            ]
        if smooth_arms:
            self.terms += [
                Effect(self._matern(self._arm_points), _COMMON, 0.3),
                Effect(self._matern(self._arm_points), interacting, 0.03),
            ]

    def guess(self, spread: Tensor) -> Tensor:
        """Parameters for outcomes of variance `spread` (`B`), before any fit."""
        shares = spread.new_tensor([term.share for term in self.terms])
        lengthscales = [x.expand(len(spread), -1) for x in self._lengthscales]
        return torch.cat([(spread[:, None] * shares).log(), *lengthscales], -1)

    def factors(
        self, parameters: Tensor
    ) -> tuple[Tensor, Tensor, list[tuple[int, int, slice, Tensor]]]:
        """The terms' matrices over arms (`B x T x K x K`) and contexts (`B x T x C x C`).

        The third result lists each smooth factor's term, side (0 for arms), parameters and slopes.
        Variances are in neither.
        """
        sides: tuple[list[Tensor], list[Tensor]] = [], []
        slopes = []
        for position, term in enumerate(self.terms):
            for side, points in enumerate((self._arm_points, self._context_points)):
                factor, size = term[side], len(points)
                if isinstance(factor, slice):
                    family = Matern(points.shape[-1], points.device)
                    matrix, slope = family.matrix_and_slopes(parameters[:, factor], points[None])
                    slopes.append((position, side, factor, slope))
                else:
                    matrix = points.new_ones(size, size)
                    matrix = matrix if factor == _COMMON else matrix[0].diag_embed()
                sides[side].append(matrix.expand(len(parameters), -1, -1))
        return torch.stack(sides[0], 1), torch.stack(sides[1], 1), slopes

    def variances(self, parameters: Tensor) -> Tensor:
        """`B x T`."""
        return parameters[:, : len(self.terms)].exp()

    def covariance(self, parameters: Tensor, spread: Tensor) -> Tensor:
        """The prior on the grid, `B x KC x KC`. `spread` is the doubt about the overall level."""
        arms, contexts, _ = self.factors(parameters)
        arms = arms * self.variances(parameters)[..., None, None]
        grid = torch.einsum("btkj,btcd->bkcjd", arms, contexts).flatten(3).flatten(1, 2)
        return grid.add_(spread[:, None, None])

    def off_grid(
        self, parameters: Tensor, spread: Tensor, excess: Tensor, points: Tensor, pairs: Tensor
    ) -> tuple[Tensor, Tensor]:
        """For one study and n new contexts: the prior's covariance with m flat `pairs`
        (`m x K x n`), and that between the arms at each context (`K x K x n`)."""
        arms = (self.factors(parameters)[0] * self.variances(parameters)[..., None, None])[0]
        known, new = self._context_points, to_unit(points, self.box[:, self._split :])
        family = Matern(known.shape[-1], known.device)
        near = NuggetKernel(known).forward(known, new)
        contexts = torch.stack(
            [
                family.matrix(parameters[:, term.contexts], known[None], new[None])[0]
                if isinstance(term.contexts, slice)
                else near
                if term.contexts == _OWN
                else torch.ones_like(near)
                for term in self.terms
            ]
        )
        rows = arms[:, pairs // len(known)], contexts[:, pairs % len(known)]
        cross, excess = torch.einsum("tmk,tmn->mkn", *rows) + spread, excess.view(-1, len(known))
        own_arm = torch.arange(len(pairs), device=pairs.device), pairs // len(known)
        cross[own_arm] += excess.take(pairs)[:, None] * near[pairs % len(known)]
        own = (excess @ near.square()).T.diag_embed() + arms.sum(0) + spread
        return cross, own.movedim(0, -1)

    def inputs(self, arms: Tensor, points: Tensor) -> Tensor:
        """The rows that `modules` act on, for arm indices and context features."""
        return torch.cat([self._arm_inputs[arms], points], -1)

    def modules(self, parameters: Tensor, spread: Tensor, excess: Tensor) -> list[Kernel]:
        """The terms as GPyTorch kernels, in units of `spread`. `excess` is `K x C`."""
        columns = torch.arange(self.box.shape[-1], device=self.box.device)
        own = columns[:1], columns[self._split :]
        smooth = columns[1 : self._split], columns[self._split :]
        grids = to_unit(self._index, self.box[:, :1]), self._context_points
        kernels = [scaled(None, torch.ones_like(spread)), ExcessKernel(grids[1], excess / spread)]
        for term, variance in zip(self.terms, self.variances(parameters[None])[0], strict=True):
            parts = []
            for side, factor in enumerate((term.arms, term.contexts)):
                if isinstance(factor, slice):
                    kernel = Matern(len(smooth[side]), spread.device).module(parameters[factor])
                    kernel.active_dims = smooth[side]
                    parts.append(kernel)
                elif factor == _OWN:
                    parts.append(NuggetKernel(grids[side], active_dims=own[side].tolist()))
            product = parts[0] if len(parts) == 1 else parts[0] * parts[1]
            kernels.append(scaled(product, variance / spread))
        return kernels

    def _matern(self, points: Tensor) -> slice:
        """Set parameters aside for a Matérn kernel on `points`."""
        first = self._term_count + sum(map(len, self._lengthscales))
        self._lengthscales.append(Matern(points.shape[-1], points.device).start)
        return slice(first, first + points.shape[-1])
