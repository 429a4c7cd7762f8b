"""BoTorch models: two families under one contract, and how they are trained and saved."""

import sys

from invariant_gp import scoring as validation
from invariant_gp.models.fourier import fantasies as series
from invariant_gp.models.fourier import statistics
from invariant_gp.models.training import diagnostics
from invariant_gp.models.training import fourier as fourier_training

# These modules were released under the names that they have here.
_MOVED = {
    "diagnostics": diagnostics,
    "fourier_training": fourier_training,
    "series": series,
    "statistics": statistics,
    "validation": validation,
}
sys.modules.update({f"{__name__}.{name}": module for name, module in _MOVED.items()})
