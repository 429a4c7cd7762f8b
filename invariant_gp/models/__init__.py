"""BoTorch models: two families under one contract, and how they are trained and saved."""

import sys

from invariant_gp import scoring as validation
from invariant_gp.models.fourier import fantasies as series
from invariant_gp.models.fourier import statistics
from invariant_gp.models.training import diagnostics
from invariant_gp.models.training import fourier as fourier_training

# These modules were released under the names that they have here.
for _name in ("diagnostics", "fourier_training", "series", "statistics", "validation"):
    sys.modules[f"{__name__}.{_name}"] = globals()[_name]
