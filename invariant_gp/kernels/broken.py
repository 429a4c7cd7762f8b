"""An invariant kernel plus a term that breaks the symmetry."""

from invariant_gp.kernels.sum import SumKernel


class BrokenSymmetryKernel(SumKernel):
    """The sum of an invariant kernel and one that is only lattice-periodic."""
