"""The learned potential: an exact GP of the energy over all atoms' positions."""

from invariant_gp.models.atomic.model import AtomicGP

__all__ = ["AtomicGP"]
