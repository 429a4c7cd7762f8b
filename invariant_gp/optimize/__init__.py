"""Bayesian optimisation with invariant GPs: search spaces, the ask/tell optimiser, and its log."""
