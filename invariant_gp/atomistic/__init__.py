"""Searches over structures of atoms, with calculators and DFT codes."""
