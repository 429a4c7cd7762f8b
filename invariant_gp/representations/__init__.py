"""Invariant maps, as torch modules."""
