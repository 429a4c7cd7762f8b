"""The learned potential: an exact GP of the energy over all atoms' positions."""

from invariant_gp.atomistic.potential.model import AtomicGP

__all__ = ["AtomicGP"]
