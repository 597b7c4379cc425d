"""An objective or a constraint, as BoTorch writes it, read as one outcome of a model."""

from collections.abc import Callable
from functools import cache

import torch
from botorch.acquisition.objective import PosteriorTransform, ScalarizedPosteriorTransform
from botorch.posteriors import Posterior, TransformedPosterior
from torch import Tensor
from torch.quasirandom import SobolEngine

from botorch_crs._utils.normal import TINY
from botorch_crs.models.interop.adapter.moments import JointMoments

_NODES = 512
_STEP = 2.0**20  # Large, so that an offset does not round a weight away.
_PROBED_SCALES = [10.0**power for power in range(-6, 10)]


class OutcomeFunction(PosteriorTransform):
    """A function g of a model's m outputs at one input.

    Args:
        function: Maps `... x n x 1 x m` samples, and their `n x 1 x width` inputs, to
            `... x n x 1` values.
        name: What errors call it.
        dtype: That in which it takes them: the model's own.
    """

    def __init__(self, function: Callable[..., Tensor], name: str, dtype: torch.dtype) -> None:
        super().__init__()
        self.function = function
        self.name = name
        self.precision = dtype

    def evaluate(self, Y: Tensor, X: Tensor | None = None) -> Tensor:
        """g of `... x n x m` outputs, `... x n`."""
        # Each input is a batch of its own with q = 1, as a candidate is in BoTorch. They are
        # copies, since the function may write into them.
        samples = Y.to(self.precision, copy=True)[..., None, :]
        inputs = None if X is None else X.to(self.precision, copy=True)[..., None, :]
        try:
            values = self.function(samples, inputs)
        except (IndexError, RuntimeError, TypeError) as error:
            raise ValueError(
                f"{self.name} fails on samples of the model's {Y.shape[-1]} output(s), of shape "
                f"{tuple(samples.shape)}: {error}. Give a function of `... x q x m` samples; an "
                "objective also takes X."
            ) from error
        if not isinstance(values, Tensor) or values.shape != samples.shape[:-1]:
            raise ValueError(
                f"{self.name} returned shape {getattr(values, 'shape', None)} for samples of shape "
                f"{tuple(samples.shape)}; return one number for each, {tuple(samples.shape[:-1])}."
            )
        return values[..., 0].to(Y)

    def forward(self, posterior: Posterior, X: Tensor | None = None) -> Posterior:
        """The posterior of g, which can only be sampled."""
        return TransformedPosterior(posterior, lambda Y: self.evaluate(Y, X)[..., None])

    def simplified(self, outputs: JointMoments, inputs: Tensor, grid: Tensor) -> PosteriorTransform:
        """A weighted sum if g is one, near the posterior at a few `inputs` and far from it, and if
        it is the same sum at all inputs of the `grid` and beside them."""
        likely = self._samples(outputs.mean, _own_roots(outputs.covariance))
        self._check_reads_one_sample(likely, inputs)
        try:
            return self._as_weighted_sum(outputs, inputs, grid) or self
        except (ArithmeticError, AssertionError, ValueError):
            return self  # It refuses outputs that the model rules out, as no weighted sum does.

    def moments(self, outputs: JointMoments, inputs: Tensor) -> JointMoments:
        """Those of g(f), from those of the outputs f.

        Means and variances are by quadrature. The covariance of two inputs is that of the best
        linear fits of g at each, and what the fits leave is correlated as squares of normals are.
        So it does not depend on which other inputs are asked for.
        """
        mean, covariance = outputs
        roots = _own_roots(covariance)
        values = self._finite(self._samples(mean, roots), inputs)
        shifted = values - values[0]  # Exactly 0 where g is flat, so no rounding passes for news.
        centre = values[0] + shifted.mean(0)
        along_nodes = (shifted - shifted.mean(0)).T @ _nodes(len(mean)).to(mean) / _NODES
        slopes = torch.linalg.solve_triangular(roots.mT, along_nodes[..., None], upper=True)[..., 0]
        linear = torch.einsum("ia,aibj,jb->ij", slopes, covariance, slopes)

        left = shifted.var(0, correction=0) - along_nodes.square().sum(-1)
        left = left.clamp_min(TINY).sqrt() * (left > 0)
        by_output = covariance.diagonal(dim1=0, dim2=2)
        deviation = roots.norm(dim=-1)
        correlation = (by_output / deviation / deviation[:, None]).clamp(-1, 1)
        curved = correlation.square().mean(-1) * left * left[:, None]
        return JointMoments(centre[None], (linear + curved)[None, :, None])

    def noise(self, mean: Tensor, noise: Tensor, inputs: Tensor) -> Tensor:
        """The variance of g of one sample, `n`, from the outputs' means and noises, `m x n`."""
        samples = self._samples(mean, noise.T.sqrt().diag_embed())
        return self._finite(samples, inputs).var(0, correction=0)

    def _check_reads_one_sample(self, samples: Tensor, inputs: Tensor) -> None:
        """Refuse a function whose values depend on what else it is asked."""
        together = self._finite(samples, inputs)
        # Another shape may round otherwise, by as much as rounding the samples would.
        rounding = 16 * torch.finfo(self.precision).eps
        nudged = self.evaluate(samples * (1 + rounding), inputs)
        slack = (nudged - together).abs().amax(0) + rounding * together.abs().amax(0)
        slack += 0.01 * together.std(0)
        for sample, row in ((0, 0), (1, len(inputs) - 1)):
            alone = self.evaluate(samples[sample, row][None, None], inputs[row, None])
            if alone.isnan() or (alone - together[sample, row]).abs() > slack[row]:
                raise ValueError(
                    f"{self.name} gives {alone.item():g} for the outputs "
                    f"{samples[sample, row].tolist()} alone, and {together[sample, row].item():g} "
                    "among others; make it a function of one sample and its X. To rescale, use "
                    "fixed numbers, not the samples' own mean or range."
                )

    def _as_weighted_sum(
        self, outputs: JointMoments, inputs: Tensor, grid: Tensor
    ) -> ScalarizedPosteriorTransform | None:
        outcomes = len(outputs.mean)
        origin = inputs.new_zeros(1, outcomes)
        corners = torch.cat([origin, inputs.new_full([outcomes], _STEP).diag()])
        everywhere = torch.cat([grid, grid + 1e-3])
        at_corners = self.evaluate(corners[:, None].expand(-1, len(everywhere), -1), everywhere)
        if not (at_corners.isfinite() & (at_corners == at_corners[:, :1])).all():
            return None
        offset = at_corners[0, 0]
        weights = (at_corners[1:, 0] - offset) / _STEP

        near = self._samples(outputs.mean, 3 * _own_roots(outputs.covariance))
        normal = _nodes(outcomes).to(near)[::8, None].expand(-1, len(inputs), -1)
        probes = torch.cat([near, *(scale * normal for scale in _PROBED_SCALES)])
        miss = (self.evaluate(probes, inputs) - probes @ weights - offset).abs()
        magnitude = probes.abs() @ weights.abs() + offset.abs() * (1 + probes.abs().sum(-1) / _STEP)
        is_affine = (miss <= 16 * torch.finfo(self.precision).eps * magnitude).all()
        return ScalarizedPosteriorTransform(weights, offset.item()) if is_affine else None

    def _samples(self, mean: Tensor, roots: Tensor) -> Tensor:
        return mean.T + torch.einsum("iab,sb->sia", roots, _nodes(len(mean)).to(mean))

    def _finite(self, samples: Tensor, inputs: Tensor) -> Tensor:
        values = self.evaluate(samples, inputs)
        if not values.isfinite().all():
            raise ValueError(
                f"{self.name} is NaN or infinite at the outputs "
                f"{samples[~values.isfinite()][0].tolist()}, which the model holds possible; "
                "make it finite there, as by clamping them."
            )
        return values


def _own_roots(covariance: Tensor) -> Tensor:
    """Triangular roots of the covariance of the m outputs at each input, `n x m x m`."""
    own = covariance.diagonal(dim1=1, dim2=3).movedim(-1, 0)
    variance = own.diagonal(dim1=-2, dim2=-1)
    jitter = variance.abs() * (1 + 1e-9) - variance + 1e-100
    return torch.linalg.cholesky(own + jitter.diag_embed())


@cache
def _nodes(width: int) -> Tensor:
    """Symmetric quasi-random points whose covariance is exactly the identity, `nodes x width`."""
    with torch.device("cpu"), torch.inference_mode(False):
        uniform = SobolEngine(width, scramble=True, seed=0).draw(_NODES // 2, dtype=torch.float64)
        half = torch.special.ndtri(uniform.clamp(1e-10, 1 - 1e-10))
        root = torch.linalg.cholesky(half.T @ half / len(half))
        half = torch.linalg.solve_triangular(root, half.T, upper=False).T
        return torch.cat([half, -half])
