"""Gaussian processes that are exactly invariant under a crystal's symmetry."""

import sys

import lazy_loader

from invariant_gp.support import plugins
from invariant_gp.support.moved import MovedModules, moved_attribute

__version__ = "0.2.0"

# The names in __init__.pyi load on first use, so that `--help` need not wait for torch.
_export, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
sys.meta_path.insert(0, MovedModules())  # must be first, or a moved module would load twice
plugins.MODULES |= {
    "atomic files": ".atomistic.potential.saving",
    "bands files": ".bands.saving",
    "crystals files": ".models.crystals.saving",
    "calculations": ".atomistic.spaces.calculation",
    "atomic goals": ".atomistic.goals.choice",
}


def __getattr__(name: str) -> object:
    return _export(name) if name in __all__ else moved_attribute(__name__, name)
