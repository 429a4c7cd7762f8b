"""Gaussian processes that are exactly invariant under a crystal's symmetry."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Names load on first use, so that `invariant-gp --help` need not wait for torch.
_EXPORTS = {
    "errors": ["FileFormatError", "SymmetryError", "SymmetryWarning", "TruncationWarning"],
    "io.fields": ["read_field", "write_field"],
    "io.grid": ["Field"],
    "io.tables": ["read_table"],
    "kernels.lattice": ["LatticeKernel"],
    "kernels.orbifold": ["OrbifoldKernel"],
    "kernels.spectral": ["SpectralKernel"],
    "means": ["OrbifoldMean"],
    "models.dense": ["InvariantGP"],
    "models.fitting": ["fit", "fit_chunks"],
    "models.fourier": ["FourierGP"],
    "models.sampling": ["sample_posterior", "sample_prior"],
    "models.saving": ["load", "save"],
    "models.transforms": ["OrbifoldTransform"],
    "optimization.loop": ["minimize"],
    "optimization.optimizer": ["Optimizer"],
    "optimization.parameters": ["Angle", "HostSites", "Molecule", "Real", "Site"],
    "optimization.space": ["Space"],
    "representations.embedding": ["OrbifoldEmbedding"],
    "representations.fourier": ["FourierBasis"],
    "representations.numerical": ["GalerkinBasis", "GraphBasis"],
    "representations.scikit_learn": ["OrbifoldFeatures"],
    "representations.transform": ["fourier_transform", "inverse_fourier_transform"],
    "symmetry.graph": ["epsilon_net", "orbit_graph"],
    "symmetry.group": ["CrystalGroup"],
    "symmetry.invariance": ["invariance_error"],
    "symmetry.symbols": ["line_group", "space_group", "wallpaper_group"],
}

if not TYPE_CHECKING:
    __all__ = [name for names in _EXPORTS.values() for name in names]
else:
    from invariant_gp import plotting
    from invariant_gp.errors import (
        FileFormatError,
        SymmetryError,
        SymmetryWarning,
        TruncationWarning,
    )
    from invariant_gp.io.fields import read_field, write_field
    from invariant_gp.io.grid import Field
    from invariant_gp.io.tables import read_table
    from invariant_gp.kernels.lattice import LatticeKernel
    from invariant_gp.kernels.orbifold import OrbifoldKernel
    from invariant_gp.kernels.spectral import SpectralKernel
    from invariant_gp.means import OrbifoldMean
    from invariant_gp.models.dense import InvariantGP
    from invariant_gp.models.fitting import fit, fit_chunks
    from invariant_gp.models.fourier import FourierGP
    from invariant_gp.models.sampling import sample_posterior, sample_prior
    from invariant_gp.models.saving import load, save
    from invariant_gp.models.transforms import OrbifoldTransform
    from invariant_gp.optimization.loop import minimize
    from invariant_gp.optimization.optimizer import Optimizer
    from invariant_gp.optimization.parameters import Angle, HostSites, Molecule, Real, Site
    from invariant_gp.optimization.space import Space
    from invariant_gp.representations.embedding import OrbifoldEmbedding
    from invariant_gp.representations.fourier import FourierBasis
    from invariant_gp.representations.numerical import GalerkinBasis, GraphBasis
    from invariant_gp.representations.scikit_learn import OrbifoldFeatures
    from invariant_gp.representations.transform import fourier_transform, inverse_fourier_transform
    from invariant_gp.symmetry.graph import epsilon_net, orbit_graph
    from invariant_gp.symmetry.group import CrystalGroup
    from invariant_gp.symmetry.invariance import invariance_error
    from invariant_gp.symmetry.symbols import line_group, space_group, wallpaper_group


def __getattr__(name: str) -> Any:
    if name == "plotting":
        return import_module("invariant_gp.plotting")
    for module, names in _EXPORTS.items():
        if name in names:
            return getattr(import_module(f"invariant_gp.{module}"), name)
    raise AttributeError(f"module 'invariant_gp' has no attribute {name!r}")


def __dir__() -> list[str]:
    return ["plotting", *(name for names in _EXPORTS.values() for name in names)]
