"""A periodic process whose distribution is invariant, although its samples are not."""

import numpy as np

from invariant_gp.kernels.spectral import SpectralKernel
from invariant_gp.symmetry.group import CrystalGroup


class LatticeKernel(SpectralKernel):
    """A kernel with `k(g x, g y) = k(x, y)` whose samples merely repeat from cell to cell.

    It is the isotropic `SpectralKernel` of the cell's translations alone, and takes the same
    arguments. Added to an invariant kernel, it models whatever breaks the symmetry.
    """

    def __init__(
        self, group: CrystalGroup, nu: float = 2.5, num_functions: int = 512, **kwargs: object
    ) -> None:
        super().__init__(translation_group(group), nu, num_functions, **kwargs)


def translation_group(group: CrystalGroup) -> CrystalGroup:
    """The group of the cell's translations, which is all that a periodic kernel knows."""
    return CrystalGroup(np.eye(group.dim)[None], np.zeros((1, group.dim)), group.cell)
