"""Bayesian optimisation on the toolkit: spaces of a few parameters, ask and tell, and the log."""
