"""Kernels on a crystal's parameters that give all descriptions of one crystal the same value."""

from typing import Any

from gpytorch.kernels import Kernel

from invariant_gp.atomistic.spaces.crystal import CrystalParameters
from invariant_gp.atomistic.spaces.descriptions import InvariantMaps
from invariant_gp.kernels.orbifold import OrbifoldKernel
from invariant_gp.representations.maps import JointEmbedding


class DistanceKernel(OrbifoldKernel):
    """`k(x, y) = base_kernel(g(x), g(y))`, for encoded points `... x n x D` of a crystal.

    `g` holds the radial distribution of each pair of species, in ten shells from 1.4 to 5.5
    angstroms. It suits properties of bonds, such as a band gap.

    Args:
        space: A rigid `CrystalParameters`.
        base_kernel: Any GPyTorch kernel. By default Matern 5/2.
        **kwargs: As for `OrbifoldKernel`.
    """

    def __init__(
        self, space: CrystalParameters, base_kernel: Kernel | None = None, **kwargs: Any
    ) -> None:
        super().__init__(JointEmbedding([(0, _maps_of(space).distances)]), base_kernel, **kwargs)


class PattersonKernel(OrbifoldKernel):
    """`k(x, y) = base_kernel(p(x), p(y))`, for encoded points `... x n x D` of a crystal.

    `p` holds `Re F_s(h) conj F_t(h)`, for the structure factors of each pair of species at up to 40
    distinct reflections, damped by `exp(-6 / d^2)`. It suits diffraction. The arguments are those
    of `DistanceKernel`.
    """

    def __init__(
        self, space: CrystalParameters, base_kernel: Kernel | None = None, **kwargs: Any
    ) -> None:
        super().__init__(JointEmbedding([(0, _maps_of(space).patterson)]), base_kernel, **kwargs)


def _maps_of(space: CrystalParameters) -> InvariantMaps:
    if not isinstance(space, CrystalParameters) or space._has_own_model:
        raise TypeError(f"This kernel needs a CrystalParameters without flexible; got {space!r}.")
    return space._maps
