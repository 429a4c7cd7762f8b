"""BoTorch's linear sample paths, with quicker ways to the same values."""

from typing import Any

import torch
from botorch.sampling.pathwise import GeneralizedLinearPath
from torch import Tensor

from invariant_gp.kernels.base import weighted_sum
from invariant_gp.models.fourier.cores import supports
from invariant_gp.representations.transform import ModeBox
from invariant_gp.symmetry.group import CrystalGroup


class SummedPath(GeneralizedLinearPath):
    """Weights `S x F` on a kernel's features, which are summed without being stored."""

    def forward(self, x: Tensor, **kwargs: Any) -> Tensor:
        """Points `n x D` to `S x n`."""
        values = weighted_sum(self.feature_map, x, self.weight).T
        return values if self.bias_module is None else values + self.bias_module(x)


class SeriesPath(GeneralizedLinearPath):
    """Weights `S x F` on `Features`: a Fourier series, and any radial part."""

    def by_fft(self, x: Tensor, group: CrystalGroup) -> Tensor:
        """Many points `n x d` to `n x S`."""
        basis, nuclei = self.feature_map.basis, self.feature_map.nuclei
        box, size = ModeBox(basis, group), len(basis.eigenvalues)
        values = torch.stack([box.synthesize(x, series) for series in self.weight[:, :size]], 1).to(
            x
        )
        for rows, features in [] if nuclei is None else supports(nuclei, x):
            values[rows] += features @ self.weight[:, size:].T
        return values
