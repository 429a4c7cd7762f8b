"""The learned potential's posterior mean, at a cost that does not grow with the forces seen."""

from typing import Any

import torch
from torch import Tensor

from invariant_gp.atomistic.potential.kernel import CompositionKernel
from invariant_gp.kernels.base import Slopes
from invariant_gp.kernels.conditioned import ConditionedKernel
from invariant_gp.kernels.matern import MaternProfile
from invariant_gp.kernels.orbifold import OrbifoldKernel
from invariant_gp.support.caches import one_pass


class PosteriorMean:
    """Maps features `n x F` to energies `n` in eV. Relaxations call it thousands of times.

    The mean is `m(x) + sum_i [b_i k(x_i, x) + a_i . grad_i k(x_i, x)]`, over the calculations `x_i`
    with weights `b_i` on their energies and `a_i` on their gradients (Rasmussen and Williams,
    2006, sections 2.2 and 9.4). So all linear terms collapse into one weight for each feature, and
    a Matern term needs one direction `s_i = a_i . grad phi(x_i)` for each calculation.
    """

    @one_pass()
    def __init__(self, model: Any) -> None:
        X, self._weights = model.train_inputs[0], model.training_system()[1]
        directions = torch.zeros_like(X)
        if isinstance(kernel := model.covar_module, ConditionedKernel):
            weighted = kernel.slope_weights(X, self._weights) * kernel.slopes.directions
            directions.index_add_(0, kernel.slopes.owner_rows, weighted)
        self._baseline = model.baseline and model.baseline.posterior_mean()
        self._linear = X.new_zeros(model.features.size)
        self._linear[0] = self._baseline is None  # the prior mean, unless a baseline replaces it
        self._constant = model.outcome_transform.means.sum() + model.mean_module.constant
        if isinstance(level := model.prior.kernels[-1], CompositionKernel):
            learned = level.variance * (self._weights * level.features(X)).sum(0)
            self._linear[level.features.columns] = level.features.energies + learned
        else:
            learned = level.coefficient_covariance().sum() * self._weights.sum()
            self._constant = self._constant + learned
        self._materns: list[tuple[Any, ...]] = []
        for term in model.terms.values():
            self._add(term.base_kernel, term.outputscale, Slopes(X, directions))

    def _add(self, kernel: Any, variance: Tensor, slopes: Slopes) -> None:
        block = kernel.feature_map
        values, derivatives = block.along(slopes)
        if isinstance(kernel, OrbifoldKernel):
            length = kernel.base_kernel.lengthscale
            self._materns.append((block, length, variance, values / length, derivatives / length))
            return
        coefficients = variance * (self._weights * values + derivatives).sum(0)
        self._linear[block.columns] += coefficients
        self._constant = self._constant - coefficients @ block.origin

    def __call__(self, features: Tensor) -> Tensor:
        energies = self._constant + features @ self._linear
        for block, length, variance, centres, directions in self._materns:
            points = (features[:, block.columns] - block.origin) / length
            squares = points.square().sum(1, keepdim=True) + centres.square().sum(1)
            squares = squares - 2 * points @ centres.T
            # Rounding can make a square negative. Raise it to zero, but keep its derivatives.
            squares = squares - squares.detach().clamp(max=0)
            along = (centres * directions).sum(1) - points @ directions.T
            profile, slope = MaternProfile.apply(squares, 0), MaternProfile.apply(squares, 1)
            energies = energies + variance * (profile * self._weights.T + 2 * slope * along).sum(1)
        return energies if self._baseline is None else energies + self._baseline(features)
