"""A dense model's posterior as a Fourier series, by quadrature over the cell."""

from typing import Any

import torch
from torch import Tensor

from invariant_gp.kernels.base import evaluate
from invariant_gp.representations.fourier import FourierBasis
from invariant_gp.representations.transform import fourier_transform

NUM_FUNCTIONS = 512  # plane waves; their covariance costs the square of the grid's orbit count
MEAN_OVERSAMPLING = 2  # the mean is cheap, so a grid this much finer keeps cusps from aliasing
CHUNK_ROWS = 512  # rows of the prior covariance that are held at once


@torch.no_grad()
def fourier_coefficients(model: Any, basis: FourierBasis) -> tuple[Tensor, Tensor]:
    """The mean `k x m` of `c_i = mean over the cell of f(x) e_i(x)`, and its covariance's root."""
    # Multiples of 6 let most operations map nodes onto nodes, so that there are few orbits.
    shape = 6 * ((2 * basis.waves.abs().amax(0).long() + 6) // 6)
    fine = tuple((MEAN_OVERSAMPLING * shape).tolist())
    grids = model.mean_on_grid(fine).view(*fine, -1).unbind(-1)
    mean = torch.stack([fourier_transform(basis, grid) for grid in grids])
    variances, axes = torch.linalg.eigh(_covariance(model, basis, tuple(shape.tolist())))
    return mean, (axes * variances.clamp(min=0).sqrt()[:, None]).mT


def _covariance(model: Any, basis: FourierBasis, shape: tuple[int, ...]) -> Tensor:
    """The coefficients' covariance `W^T S W`, `k x m x m`, from the grid nodes' covariance `S`."""
    nodes, labels = model._grid_group(shape).grid_orbits(shape)
    weights = basis(nodes) * (labels.bincount() / len(labels))[:, None]

    def with_coefficients(x: Tensor) -> Tensor:
        chunks = x.split(CHUNK_ROWS)
        blocks = [evaluate(model.covar_module, rows, nodes) @ weights for rows in chunks]
        return torch.cat(blocks, -2)

    _, explained = model.explained(lambda X: with_coefficients(X.flatten(0, -2)[: X.shape[-2]]).mT)
    covariance = weights.T @ with_coefficients(nodes) - explained.mT @ explained
    return covariance * model.output_scale[:, None, None] ** 2
