"""The finite-rank GP, whose cost is linear in the number of points."""

from invariant_gp.models.fourier.model import FourierGP

__all__ = ["FourierGP"]
