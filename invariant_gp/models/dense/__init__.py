"""The exact GP, whose cost is cubic in the number of points."""

from invariant_gp.models.dense.model import InvariantGP

__all__ = ["InvariantGP"]
